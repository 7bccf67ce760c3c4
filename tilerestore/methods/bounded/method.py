"""Restoration inside a range of values (Shvayster and Peleg 1985).

The cost is |m (y - Hx)|² + w Σ (N / S) |X|², with m the mask of measured pixels and N and S the
spectra of the noise and the scene. Without bounds, and at w = 1, its minimum is the Wiener
estimate. The paper has no second term and stops early; but the path of conjugate gradients depends
on the tile, and a minimum does not.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from tilerestore.core.planes import Array, Patch, Sample, measured_pixels, working_dtype
from tilerestore.core.windows import Shape, Window, shift, whole
from tilerestore.estimation.spectrum import Scene, fit_scene
from tilerestore.estimation.survey import interpolate_holes
from tilerestore.methods.bounded.solver import dot, minimise
from tilerestore.methods.iterative.base import (
    SPECTRUM_GRIDS,
    Iterative,
    can_hold_out,
    hold_out,
    reach,
    saturation_of,
    trial_patches,
)
from tilerestore.methods.iterative.ranges import Bounds, Range, fit_range
from tilerestore.operators.blur import fast_shape, transfer

GUARD = 8
"""Spare pixels that keep opposite borders apart on the periodic grid."""
PENALTY_RANGE = (1e-5, 2.0)
"""Limits on w N / S. Beyond them convergence slows and the picture hardly changes."""
PACE = 2.0
"""Iterations per square root of the condition number."""
ITERATION_RANGE = (10, 150)
LIGHTER_WEIGHTS = (1 / 4, 1 / 16)
TOUCHING = 0.02
"""If at least this share of the pixels is at a bound, a weaker prior is tried."""


@dataclass(frozen=True, eq=False)
class Bounded(Iterative):
    scene: Scene
    weight: float
    limits: Range
    saturation: float

    def solve(self, patch: Patch) -> Array:
        cost = _Cost(self, patch)
        return self.limits.to_pixels(cost.minimise()[cost.inner])

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        grid = _grid(self.solved_shape(window, plane), self.psf)
        return (17 * itemsize + 12) * math.prod(grid[:-1]) * (grid[-1] + 2) + self.overhead

    def describe(self) -> dict[str, Any]:
        return {
            "method": "bounded",
            "noise": self.scene.noise.sigma,
            "iterations": self.iterations,
            "bounds": self.limits.describe(),
            "weight": self.weight,
        }


def _grid(shape: Shape, psf: Array) -> Shape:
    return fast_shape([n + k - 1 + GUARD for n, k in zip(shape, psf.shape, strict=True)])


def _penalty(scene: Scene, weight: float, grid: Shape) -> Array:
    return np.clip(weight * scene.noise.power(grid) / scene.power(grid), *PENALTY_RANGE)


class _Cost:
    """The cost of a scene that fills a periodic grid, on which the patch lies at `inner`."""

    def __init__(self, model: Bounded, patch: Patch) -> None:
        self.model, self.valid = model, patch.valid
        dtype = working_dtype(patch.pixels.dtype)
        shape = patch.pixels.shape
        self.grid = _grid(shape, model.psf)
        margins = [(g - n) // 2 for g, n in zip(self.grid, shape, strict=True)]
        self.inner: Window = shift(whole(shape), margins)
        self.response = transfer(model.psf, self.grid, dtype)
        self.penalty = _penalty(model.scene, model.weight, self.grid).astype(dtype)
        self.penalty.flat[0] = 0  # the mean is free
        pixels = patch.pixels.astype(dtype)
        if patch.valid is not None:
            pixels[~patch.valid] = model.limits.centre
        self.saturated = pixels >= model.saturation
        self.data = model.limits.to_units(pixels)

    def minimise(self) -> Array:
        saturated = np.zeros(self.grid, bool)
        saturated[self.inner] = self.saturated
        return minimise(
            self, self._start(), self.model.limits.range_map(saturated), self.model.iterations
        )

    def _start(self) -> Array:
        start, known = np.zeros(self.grid, self.data.dtype), np.zeros(self.grid, bool)
        start[self.inner] = self.data
        known[self.inner] = True if self.valid is None else self.valid
        return interpolate_holes(start, known)

    def blurred(self, spectrum: Array) -> Array:
        return fft.irfftn(spectrum * self.response, self.grid, overwrite_x=True)[self.inner]

    def __call__(self, picture: Array) -> tuple[float, Callable[[], Array]]:
        spectrum = fft.rfftn(picture)
        residual = self.blurred(spectrum) - self.data
        np.minimum(residual, 0, out=residual, where=self.saturated)
        if self.valid is not None:
            residual *= self.valid
        pull = spectrum * self.penalty
        # Parseval's theorem, on a half spectrum whose first and Nyquist columns have no mirror.
        unpaired = slice(None, None, self.grid[-1] // 2 + self.grid[-1] % 2)
        roughness = 2 * dot(pull.view(picture.dtype), spectrum.view(picture.dtype))
        roughness -= float((pull[..., unpaired] * spectrum[..., unpaired].conj()).real.sum())

        def gradient() -> Array:
            padded = np.zeros_like(picture)
            padded[self.inner] = residual
            total = fft.rfftn(padded)
            del padded
            total *= self.response.conj()
            total += pull
            return fft.irfftn(total, self.grid, overwrite_x=True)

        return (dot(residual, residual) + roughness / picture.size) / 2, gradient


def fit(
    sample: Sample,
    psf: Array,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    bounds: Bounds | None = None,
) -> Bounded:
    scene = fit_scene(sample, psf, noise)
    limits = fit_range(sample, bounds, scene.mean, scene.noise.sigma)
    saturation = saturation_of(sample)

    def at_weight(weight: float) -> Bounded:
        grid = SPECTRUM_GRIDS[psf.ndim]
        curvature = np.abs(transfer(psf, grid)) ** 2 + _penalty(scene, weight, grid)
        count = np.clip(PACE * np.sqrt(curvature.max() / curvature.min()), *ITERATION_RANGE)
        halo = reach(psf, lambda power, grid: power / (power + _penalty(scene, weight, grid)))
        return Bounded(psf, halo, int(count), scene, weight, limits, saturation)

    weight = 1.0
    if can_hold_out(psf, scene.noise):
        weight = _choose_weight(at_weight, trial_patches(sample)[0])
    model = at_weight(weight / strength**2)
    return dataclasses.replace(model, iterations=iterations or model.iterations)


def _choose_weight(at_weight: Callable[[float], Bounded], patches: list[Patch]) -> float:
    """Lighten the prior for as long as that predicts held-out pixels better."""
    model = at_weight(1.0)
    limits = model.limits
    values = measured_pixels(patches).astype(float)
    slack = 2 * limits.knee
    if np.mean((values < limits.low + slack) | (values > limits.high - slack)) < TOUCHING:
        return 1.0
    least = _held_out_error(model, patches)
    for weight in LIGHTER_WEIGHTS:
        lighter = at_weight(weight)
        error = _held_out_error(lighter, patches)
        if error >= least:
            break
        model, least = lighter, error
    return model.weight


def _held_out_error(model: Bounded, patches: list[Patch]) -> float:
    rough = dataclasses.replace(model, iterations=model.iterations // 2)
    error = 0.0
    for seen, held in hold_out(patches):
        cost = _Cost(rough, seen)
        predicted = cost.blurred(fft.rfftn(cost.minimise()))[held]
        error += float(np.square(predicted - model.limits.to_units(seen.pixels[held])).sum())
    return error
