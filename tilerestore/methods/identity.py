"""The restorer of a channel that holds nothing to restore: one value, or no valid pixel."""

import math
from dataclasses import dataclass
from typing import Any

from tilerestore.core.planes import Array, Plane, working_dtype
from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape, Window


@dataclass(frozen=True, eq=False)
class Identity(Restorer):
    ndim: int

    @property
    def halo(self) -> Shape:
        return (0,) * self.ndim

    def restore(self, plane: Plane, window: Window) -> Array:
        return plane.read(window).pixels.astype(working_dtype(plane.dtype))

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        return math.prod(window) * itemsize

    def describe(self) -> dict[str, Any]:
        reason = "The channel is constant or empty, so it has too little structure to restore."
        return {"method": "copy", "noise": 0.0, "reason": reason}
