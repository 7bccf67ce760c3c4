"""Clipped pixels break the linear model, and a filter answers their edge with rings."""

import math

import numpy as np

from tilerestore.methods.base import Array
from tilerestore.methods.filter import FiniteFilter, filter_memory
from tilerestore.windows import Shape, grow, shift, whole


class RingGuard:
    """Near a saturated pixel, keeps the result within the range of the input around it."""

    def __init__(self, kernel: Array, psf: Array, level: float, height: float) -> None:
        self.level, self.height = level, height
        self.influence = FiniteFilter(np.abs(kernel))
        self.radius = tuple(map(min, _spread(psf), self.influence.reach))

    def calm(self, result: Array, padded: Array) -> None:
        """Mend in place the `result` that the kernel made of `padded`."""
        if not padded.max() >= self.level:
            return
        clipped = padded == self.level
        if not clipped.any():
            return
        # No ring is higher than what the clipped pixels could have added through the kernel.
        bound = np.abs(self.influence.apply(clipped))
        bound *= self.height
        inner = shift(whole(result.shape), self.influence.reach)
        around = padded[grow(inner, self.radius)]
        change = np.minimum(result, _extreme(around, self.radius, np.maximum))
        np.maximum(change, _extreme(around, self.radius, np.minimum), out=change)
        change -= result
        np.minimum(change, bound, out=change)
        result += np.maximum(change, np.negative(bound, out=bound), out=change)
        result[clipped[inner]] = self.level


def _spread(psf: Array) -> list[int]:
    """Per axis, the radius that holds nine tenths of the PSF, and 1 at least."""
    radii = []
    for axis, side in enumerate(psf.shape):
        profile = np.abs(psf).sum(tuple(set(range(psf.ndim)) - {axis}))
        inside = np.bincount(np.abs(np.arange(side) - side // 2), profile).cumsum()
        radii.append(max(int(np.searchsorted(inside, 0.9 * inside[-1])), 1))
    return radii


def _extreme(values: Array, radius: Shape, pick: np.ufunc) -> Array:
    """The minimum or maximum over each box inside `values`, by doubling the boxes' width."""
    for axis, r in enumerate(radius):
        lines, width = values.swapaxes(0, axis), 1
        while width < 2 * r + 1:
            step = min(width, 2 * r + 1 - width)
            lines, width = pick(lines[:-step], lines[step:]), width + step
        values = lines.swapaxes(0, axis)
    return values


def guard_memory(shape: Shape, reach: Shape, itemsize: int) -> int:
    """Peak bytes that `RingGuard.calm` adds to its arguments'."""
    padded = math.prod(n + 2 * r for n, r in zip(shape, reach, strict=True))
    ranging = itemsize * (2 * padded + 2 * math.prod(shape))
    return padded + max(filter_memory(shape, reach, 4), ranging)
