"""The Richardson-Lucy iteration on one array.

With y the pixels less the background, m their mask and s a shift that stands for read noise,

    x <- x + μ (x - x_before) + ω x Hᵀ[m (y - Hx) / (Hx + s)] / Hᵀm.

For μ = 0, ω = 1 and s = 0 this is Richardson (1972) and Lucy (1974). The scene x is larger than y
by the PSF's radius, and dividing by Hᵀm leaves the surround and the holes unknown (Bertero and
Boccacci 2005).
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, Patch, working_dtype
from tilerestore.core.spare_cores import for_each
from tilerestore.core.stored import Stored
from tilerestore.core.windows import shift, whole
from tilerestore.operators.slab_blur import SlabBlur, back_project

STEP = 0.9
"""Share of the longest stable step: the curvature is at most 1 only near the solution."""
LEAST_COVERAGE = 0.02
"""Scene pixels that send less of their light than this to measured pixels move more slowly."""
LEAST_START = 0.02
"""In units of the mean. A pixel that starts at zero could never grow."""
LEAST_VALUE = 1e-6
"""In units of the mean. Keeps fading pixels far from denormal numbers, which are slow."""
DARK_SIGMAS = 5.0
"""A pixel this far under the background is not noise."""


@dataclass(frozen=True)
class LightLevels(Stored):
    """The levels of one channel, in its own units."""

    background: float
    lowest: float
    """Where pixels are darker than the background, the result may fall to this level."""
    mean: float
    """The mean level above the background. It is positive."""
    shift: float
    dark_sigma: float
    saturation: float


def schedule() -> Iterator[tuple[float, float]]:
    """μ and ω of Brakhage's ν-method for ν = 1: k steps go as far as 0.36 k² plain ones.

    They do not depend on the pixels, so all tiles take the same path.
    """
    for k in itertools.count(1):
        momentum = (k - 1) * (2 * k - 3) * (2 * k + 1) / ((k + 1) * (2 * k + 3) * (2 * k - 1))
        yield momentum, STEP * 4 * k * (2 * k + 1) / ((k + 1) * (2 * k + 3))


def smooth(values: Array, sieve: tuple[float, ...]) -> Array:
    """Valid convolution with [a, 1 - 2a, a] along each axis whose a is not zero."""
    for axis, weight in enumerate(sieve):
        if weight:
            lines = np.moveaxis(values, axis, 0)
            mixed = lines[2:] + lines[:-2]
            mixed *= weight / (1 - 2 * weight)
            mixed += lines[1:-1]
            mixed *= 1 - 2 * weight
            values = np.moveaxis(mixed, 0, axis)
    return values


def widen(psf: Array, sieve: tuple[float, ...]) -> Array:
    """The PSF as seen from the variables of which the scene is a smoothed copy."""
    return smooth(np.pad(psf, [(2, 2) if weight else (0, 0) for weight in sieve]), sieve)


class Iteration:
    """The state after one iteration; `step` adds another. It works in units of `light.mean`."""

    def __init__(
        self, patch: Patch, psf: Array, sieve: tuple[float, ...], light: LightLevels
    ) -> None:
        self.sieve, self.light, self.valid = sieve, light, patch.valid
        self.inner = shift(whole(patch.pixels.shape), [n // 2 for n in psf.shape])
        self.data = patch.pixels.astype(working_dtype(patch.pixels.dtype))
        if patch.valid is not None:
            self.data[~patch.valid] = light.background
        saturated = self.data >= light.saturation
        self.saturated = saturated if saturated.any() else None
        self.data -= light.background
        self.data /= light.mean
        self.blur = SlabBlur(widen(psf, sieve), self.data.shape, self.data.dtype)
        self.scene, coverage = back_project(self.blur, self.data, patch.valid)
        self.dip = self._lower_background()
        np.maximum(self.scene, LEAST_START, out=self.scene)
        self.weight = np.reciprocal(
            np.maximum(coverage, LEAST_COVERAGE, out=coverage), out=coverage
        )
        self.change = np.zeros(self.scene.shape, self.scene.dtype)
        self.schedule = schedule()
        for_each(lambda s: self.blur.put(s, self.scene[s]), self.blur.slabs(self.scene.shape))

    def _lower_background(self) -> Array | None:
        """Let the background dip under areas that are darker, such as the gaps of a mosaic."""
        light = self.light
        slack = DARK_SIGMAS * light.dark_sigma / light.mean
        deepest = (light.lowest - light.background) / light.mean
        if deepest >= 0 or min(self.scene.min(), self.data.min() + slack) >= 0:
            return None
        dip = np.minimum(self.scene, 0)
        margins = [(n - m) // 2 for n, m in zip(dip.shape, self.data.shape, strict=True)]
        under = dip[shift(whole(self.data.shape), margins)]
        np.minimum(under, self.data, out=under, where=self.data < -slack)
        np.maximum(dip, deepest, out=dip)
        self.scene -= dip
        self.data -= self.blur.apply(dip, adjoint=False)
        return dip

    def step(self, residual: Array | None = None) -> None:
        """Iterate once. `residual` receives y - Hx as it was before, at invalid pixels too."""
        self.blur.convolve(adjoint=False)
        slabs = self.blur.slabs
        for_each(lambda s: self.blur.put(s, self._ratio(s, residual)), slabs(self.data.shape))
        self.blur.convolve(adjoint=True)
        momentum, length = next(self.schedule)
        for_each(lambda s: self._move(s, momentum, length), slabs(self.scene.shape))

    def advance(self, steps: int) -> "Iteration":
        for _ in range(steps):
            self.step()
        return self

    def residual(self) -> Array:
        """y - Hx. No step can follow."""
        return self.data - self.blur.apply(self.scene, adjoint=False)

    def _ratio(self, slab: slice, residual: Array | None) -> Array:
        blurred = np.maximum(self.blur.take(slab, self.data.shape), 0)
        ratio = self.data[slab] - blurred
        if residual is not None:
            residual[slab] = ratio
        if self.saturated is not None:
            # A saturated pixel says only that the light was at least this much.
            np.maximum(ratio, 0, out=ratio, where=self.saturated[slab])
        blurred += self.light.shift / self.light.mean
        ratio /= blurred
        if self.valid is not None:
            ratio *= self.valid[slab]
        return ratio

    def _move(self, slab: slice, momentum: float, length: float) -> None:
        scene, change = self.scene[slab], self.change[slab]
        push = self.blur.take(slab, self.scene.shape) * self.weight[slab]
        push *= scene
        push *= length
        change *= momentum
        change += push
        # A pixel loses at most half of its light in a step, and so stays positive.
        np.multiply(scene, -0.5, out=push)
        push += LEAST_VALUE
        np.maximum(change, push, out=change)
        scene += change
        self.blur.put(slab, scene)

    def finish(self, surplus: float = 0.0) -> Array:
        """The restored pixels, background included. No step can follow."""
        del self.blur, self.weight, self.change, self.data
        if self.dip is not None:
            self.scene += self.dip
        restored = smooth(self.scene, self.sieve)[self.inner] * self.light.mean
        restored += self.light.background - surplus
        return np.maximum(restored, self.light.lowest, out=restored)
