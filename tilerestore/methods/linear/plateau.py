"""Clipped pixels break the linear model, and a filter answers their edge with rings."""

import math

import numpy as np

from tilerestore.core.planes import Array, Patch, Plane
from tilerestore.core.windows import Shape, Window, clip, grow, shift, whole, within
from tilerestore.methods.linear.border.extrapolation import dilate, extreme
from tilerestore.methods.linear.finite import FiniteFilter, filter_memory
from tilerestore.operators.blur import radius_of

# A plateau is a saturated area at least 3 pixels wide, with a rim too steep to predict from.
PLATEAU_RIM = 2
PLATEAU_MARGIN = 2 + PLATEAU_RIM
# The range of the input is taken over the radius that holds this share of the PSF,
SPREAD = 0.8
# and enforced up to this many such radii from a clipped pixel.
GUARDED_SPREADS = 6


class WithoutPlateaus:
    """A plane whose saturated plateaus count as not measured.

    It notes whether it met any, and whether it met any pixel that bright.
    """

    def __init__(self, plane: Plane, level: float) -> None:
        self.plane, self.level = plane, level
        self.met = self.met_level = False
        self.shape, self.dtype = plane.shape, plane.dtype

    def read(self, window: Window) -> Patch:
        patch = self.plane.read(window)
        if patch.pixels.max() < self.level:  # The margin may lie outside what a tile holds.
            return patch
        del patch
        self.met_level = True
        around = clip(grow(window, [PLATEAU_MARGIN] * len(window)), self.shape)
        pixels, valid = self.plane.read(around)
        part, clipped = within(window, around), pixels == self.level
        plateaus = ~dilate(~(clipped if valid is None else clipped & valid))
        for _ in range(1 + PLATEAU_RIM):
            plateaus = dilate(plateaus)
        self.met |= bool(plateaus.any())
        valid = ~plateaus if valid is None else valid & ~plateaus
        return Patch(pixels[part], None if valid[part].all() else valid[part])


class RingGuard:
    """Near a saturated pixel, keeps the result within the range of the input around it."""

    def __init__(self, kernel: Array, psf: Array, level: float, height: float) -> None:
        self.level, self.height, self.reach = level, height, radius_of(kernel)
        self.radius = tuple(map(min, _spread(psf), self.reach))
        near = [min(GUARDED_SPREADS * r, n) for r, n in zip(self.radius, self.reach, strict=True)]
        centre = tuple(slice(r, r + 1) for r in self.reach)
        self.influence = FiniteFilter(np.abs(kernel[grow(centre, near)]))

    def suppress_rings(self, result: Array, padded: Array) -> None:
        """Correct in place the `result` that the kernel made of `padded`."""
        if not padded.max() >= self.level:
            return
        inner = shift(whole(result.shape), self.reach)
        clipped = padded[grow(inner, self.influence.reach)] == self.level
        if not clipped.any():
            return
        # No ring is higher than what the clipped pixels could have added through the kernel.
        bound = np.abs(self.influence.apply(clipped))
        bound *= self.height
        around = padded[grow(inner, self.radius)]
        change = np.minimum(result, extreme(around, self.radius, np.maximum))
        np.maximum(change, extreme(around, self.radius, np.minimum), out=change)
        change -= result
        np.minimum(change, bound, out=change)
        result += np.maximum(change, np.negative(bound, out=bound), out=change)
        result[padded[inner] == self.level] = self.level


def _spread(psf: Array) -> list[int]:
    """Per axis, the radius that holds `SPREAD` of the PSF, and 1 at least."""
    radii = []
    for axis, side in enumerate(psf.shape):
        profile = np.abs(psf).sum(tuple(set(range(psf.ndim)) - {axis}))
        inside = np.bincount(np.abs(np.arange(side) - side // 2), profile).cumsum()
        radii.append(max(int(np.searchsorted(inside, SPREAD * inside[-1])), 1))
    return radii


def guard_memory(shape: Shape, reach: Shape, itemsize: int) -> int:
    """Peak bytes that `RingGuard.suppress_rings` adds to its arguments'."""
    padded = math.prod(n + 2 * r for n, r in zip(shape, reach, strict=True))
    ranging = itemsize * (2 * padded + 2 * math.prod(shape))
    return padded + max(filter_memory(shape, reach, 4), ranging)
