"""A restorer that sees the image with its flaws repaired."""

import math
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, ArrayPlane, DerivedPlane, Patch, Plane
from tilerestore.core.restorer import Wrapper, grown_shape
from tilerestore.core.windows import Shape, Window, clip, contains, grow, shape_of, within
from tilerestore.estimation.flaws.repair import Flaws


@dataclass(frozen=True, eq=False)
class Repaired(Wrapper):
    """Empty pixels come out as they went in, and saturated ones no darker."""

    flaws: Flaws

    @property
    def margin(self) -> Shape:
        return self.flaws.margin(len(self.inner.halo))

    def restore(self, plane: Plane, window: Window) -> Array:
        held = clip(grow(window, self.inner.halo), plane.shape)
        repaired = _RepairedPlane(plane, self.flaws, held, _repair(plane, self.flaws, held))
        pixels, valid = repaired.read(window)
        if valid is not None and not valid.any():
            result = np.zeros(shape_of(window), repaired.dtype)
        else:
            result = self.inner.restore(repaired, window)
        if valid is None and self.flaws.ceiling is None:
            return result
        stored = plane.read(window).pixels
        if self.flaws.ceiling is not None:
            np.maximum(result, stored, out=result, where=pixels >= self.flaws.ceiling)
        if valid is not None:
            np.copyto(result, stored, where=~valid)
        return result

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        read = math.prod(grown_shape(window, self.halo, plane))
        repairing = (8 if self.flaws.stripes else 3) * itemsize * read
        return max(repairing, (itemsize + 1) * read + super().memory(window, plane, itemsize))


@dataclass(frozen=True)
class _RepairedPlane(DerivedPlane):
    """One window is repaired once and held. Borders and holes may need pixels from beyond it."""

    flaws: Flaws
    held: Window
    patch: Patch

    def read(self, window: Window) -> Patch:
        if contains(self.held, window):
            return ArrayPlane(*self.patch).read(within(window, self.held))
        return _repair(self.plane, self.flaws, window)


def _repair(plane: Plane, flaws: Flaws, window: Window) -> Patch:
    wide = clip(grow(window, flaws.margin(len(window))), plane.shape)
    return ArrayPlane(*flaws.repair(plane.read(wide))).read(within(window, wide))
