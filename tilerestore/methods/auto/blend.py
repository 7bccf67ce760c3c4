"""One restorer for the dense parts of a scene and another for the sparse, faded into each other."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Plane
from tilerestore.core.restorer import Restorer, Wrapper, grown_shape
from tilerestore.core.windows import Shape, Window, clip, grow, within

RADIUS = 10
"""Of a box that is applied twice. It spans the rings around a bright point."""
HALF_WEIGHT = 0.01
"""Where this share of the pixels around dips under the ground, the methods count equally."""
MOST_WEIGHT = 0.85
"""The two methods' errors differ, so a little of the worse one still helps."""
RING = 16
"""In mean steps. Where the scene is sparse, a larger difference between the two is a ring."""


@dataclass(frozen=True, eq=False)
class SparseBlend(Wrapper):
    sparse: Restorer
    ground: float
    step: float = math.inf
    """The input's mean difference between neighbouring pixels."""

    @property
    def margin(self) -> Shape:
        return (0,) * (len(self.inner.halo) - 2) + (2 * RADIUS,) * 2

    @property
    def halo(self) -> Shape:
        return tuple(map(max, super().halo, self.sparse.halo))

    @property
    def context(self) -> Shape:
        return tuple(map(max, super().context, self.sparse.context))

    @property
    def finite_reach(self) -> bool:
        return False

    def restore(self, plane: Plane, window: Window) -> Array:
        from scipy import ndimage

        wide = clip(grow(window, self.margin), plane.shape)
        dense, valid = self.inner.restore(plane, wide), plane.read(wide).valid
        under = dense < self.ground if valid is None else (dense < self.ground) & valid
        result = dense[within(window, wide)]
        if not under.any():
            return result
        share = under.astype(result.dtype)
        for _ in range(2):
            ndimage.uniform_filter(share, 2 * RADIUS + 1, share, axes=(-2, -1))
        weight = np.maximum(share[within(window, wide)], 0)
        del share, under
        weight *= MOST_WEIGHT / (weight + HALF_WEIGHT)
        sparse = self.sparse.restore(plane, window)
        kept = result - sparse
        with np.errstate(divide="ignore", over="ignore"):
            most = RING * self.step / weight
        np.clip(kept, -most, most, out=kept)
        kept *= np.subtract(1, weight, out=weight)
        return np.add(sparse, kept, out=kept)

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        wide = grown_shape(window, self.margin, plane)
        held = (2 * itemsize + 1) * math.prod(wide)
        blending = max(held, 3 * itemsize * math.prod(window))
        sparse = max(self.sparse.memory(window, plane, itemsize), blending)
        return max(self.inner.memory(wide, plane, itemsize), held + sparse)

    def describe(self) -> dict[str, Any]:
        parts = [self.inner.describe(), self.sparse.describe()]
        return {"method": "+".join(part["method"] for part in parts), "parts": parts}
