"""Steepest descent on one array. Each step is given its `pull`, which `method` explains."""

from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, Patch, working_dtype
from tilerestore.core.windows import shift, whole
from tilerestore.estimation.noise import Noise
from tilerestore.methods.iterative.ranges import Range
from tilerestore.operators.slab_blur import SlabBlur, back_project

STEP = 1.5
"""The descent is stable below 2."""
LEAST_COVERAGE = 0.05
LOOKUP = 4096
"""Entries in the pull's lookup table, which is much faster than interpolating."""


@dataclass(frozen=True)
class Problem:
    psf: Array
    limits: Range
    noise: Noise
    saturation: float


class Descent:
    """One array's descent. Residuals are in standard deviations of the local noise."""

    def __init__(self, problem: Problem, patch: Patch) -> None:
        psf, limits = problem.psf, problem.limits
        self.limits, self.valid = limits, patch.valid
        self.inner = shift(whole(patch.pixels.shape), [n // 2 for n in psf.shape])
        pixels = patch.pixels.astype(working_dtype(patch.pixels.dtype))
        if patch.valid is not None:
            pixels[~patch.valid] = limits.centre
        self.saturated = pixels >= problem.saturation
        self.data = limits.to_units(pixels)
        # With magnitudes, the step is safe for a PSF with negative lobes too.
        total = float(np.abs(psf).sum())
        start, coverage = back_project(
            SlabBlur(np.abs(psf) / total, pixels.shape, pixels.dtype), self.data, patch.valid
        )
        self.length = STEP / total**2 / np.maximum(coverage, LEAST_COVERAGE)
        variance = problem.noise.variance_at(limits.to_pixels(start[self.inner]))
        self.sigma = (np.sqrt(variance) / limits.knee).astype(pixels.dtype)
        del pixels, coverage, variance
        self.range_map = limits.range_map(
            np.pad(self.saturated, [(n // 2, n // 2) for n in psf.shape])
        )
        self.free = self.range_map.release(start)
        self.blur = SlabBlur(psf, self.data.shape, self.data.dtype)

    def residual(self) -> Array:
        residual = self.data - self.blur.apply(self.range_map.confine(self.free), adjoint=False)
        np.maximum(residual, 0, out=residual, where=self.saturated)
        return np.divide(residual, self.sigma, out=residual)

    def step(self, residual: Array, pull: Array) -> None:
        """Equation 4.47, without the map's slope, which would hold pixels back at the bounds."""
        residual -= _look_up(residual, pull)
        residual *= self.sigma
        if self.valid is not None:
            residual *= self.valid
        self.free += self.length * self.blur.apply(residual, adjoint=True)

    def result(self) -> Array:
        return self.limits.to_pixels(self.range_map.confine(self.free)[self.inner])


def _look_up(residual: Array, pull: Array) -> Array:
    levels = np.linspace(pull[0, 0], max(pull[0, -1], pull[0, 0] + 1e-3), LOOKUP)
    index = (residual - float(levels[0])) * float(1 / (levels[1] - levels[0])) + 0.5
    np.clip(index, 0, LOOKUP - 1, out=index)
    return np.interp(levels, *pull).astype(residual.dtype).take(index.astype(np.intp))
