"""What the linear methods share: predict what is missing, then apply one finite kernel."""

import functools
import math
from dataclasses import dataclass
from typing import Any

from tilerestore.methods.base import Array, Plane, Restorer
from tilerestore.methods.blur import transfer
from tilerestore.methods.border import Border, fit_border
from tilerestore.methods.filter import FiniteFilter, filter_memory
from tilerestore.methods.filter_design import (
    Response,
    design_grid,
    design_kernel,
    design_memory,
    find_reach,
)
from tilerestore.windows import Shape, Window, grow


@dataclass(frozen=True, eq=False)
class Linear(Restorer):
    response: Response
    reach: Shape
    border: Border

    @classmethod
    def of(cls, response: Response, border: str | None = None) -> "Linear":
        reach = find_reach(response)
        return cls(response, reach, fit_border(border, response.scene, response.psf, reach))

    @functools.cached_property
    def filter(self) -> FiniteFilter:
        return FiniteFilter(design_kernel(self.response, self.reach))

    @property
    def halo(self) -> Shape:
        return self.reach

    def restore(self, plane: Plane, window: Window) -> Array:
        return self.filter.apply(self.border.read(plane, grow(window, self.reach)))

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        padded = tuple(n + 2 * r for n, r in zip(window, self.reach, strict=True))
        filtering = itemsize * math.prod(padded) + filter_memory(window, self.reach, itemsize)
        return max(
            design_memory(self.reach), self.border.memory(padded, plane, itemsize), filtering
        )

    def describe(self) -> dict[str, Any]:
        return {
            **self.response.describe(),
            "noise": self.response.scene.noise.sigma,
            "border": self.border.name,
        }
