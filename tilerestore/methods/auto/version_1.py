"""What only models and unfinished jobs of format version 1 need. No new fit uses it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Plane
from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape, Window, clip, grow, within

GLARING = (3.0, 5.0)  # the restored peak, in heights of the saturation level over the surround
DEEP = (3.0, 6.0)  # the ring's depth under the darkest input around, in sigmas


@dataclass(frozen=True, eq=False)
class GlareGuard(Restorer):
    """Fades a restorer's result into its input where a saturated source has made a ring."""

    inner: Restorer
    level: float
    sigma: float
    reach: Shape

    @property
    def _margin(self) -> Shape:
        return tuple(3 * r for r in self.reach)

    @property
    def halo(self) -> Shape:
        return tuple(max(h, m) for h, m in zip(self.inner.halo, self._margin, strict=True))

    @property
    def context(self) -> Shape:
        return tuple(c + m for c, m in zip(self.inner.context, self._margin, strict=True))

    @property
    def finite_reach(self) -> bool:
        return False

    def restore(self, plane: Plane, window: Window) -> Array:
        around = clip(grow(window, self._margin), plane.shape)
        pixels, valid = plane.read(around)
        if not np.any(pixels >= self.level, where=True if valid is None else valid):
            del pixels, valid
            return self.inner.restore(plane, window)
        result = self.inner.restore(plane, around)
        pixels = pixels.astype(result.dtype)
        if valid is not None:
            np.copyto(pixels, self.level, where=~valid)
            np.copyto(result, self.level, where=~valid)
        part = within(window, around)
        return result[part] + self._fade(pixels, result)[part] * (pixels[part] - result[part])

    def _fade(self, pixels: Array, result: Array) -> Array:
        from scipy import ndimage  # slow to import, and seldom needed

        size = [2 * r + 1 for r in self.reach]
        darkest = ndimage.minimum_filter(pixels, size)
        peak = ndimage.maximum_filter(np.where(pixels >= self.level, result, darkest), size)
        height = np.maximum(self.level - darkest, self.sigma)
        glare = _ramp((peak - darkest) / height, *GLARING)
        rings = glare * _ramp((darkest - result) / self.sigma, *DEEP)
        del darkest, peak, height, glare
        rings = ndimage.maximum_filter(rings, size)
        return ndimage.uniform_filter(rings, [r | 1 for r in self.reach])

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        sides = zip(window, self._margin, plane, strict=True)
        around = tuple(min(n + 2 * m, size) for n, m, size in sides)
        held = (itemsize + 1) * math.prod(around)
        return held + max(self.inner.memory(around, plane, itemsize), 8 * held)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe()


def _ramp(values: Array, low: float, high: float) -> Array:
    return np.clip((values - low) / (high - low), 0, 1)
