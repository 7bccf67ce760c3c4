"""Accelerated Richardson-Lucy, with a background and an unknown surround.

The scene is the background plus a positive part. Where held-out pixels favour it, that part is a
slightly smoothed copy of the iteration's variables (the sieve of Snyder and Miller 1985), which
lets the iteration go further before it turns noise into grain.
"""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Patch, Sample, measured_pixels
from tilerestore.core.windows import Shape
from tilerestore.errors import warn
from tilerestore.estimation.noise import Noise
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.estimation.survey import once_per_sample
from tilerestore.methods.iterative.base import (
    Iterative,
    reach,
    saturation_of,
    scaled_count,
    trial_patches,
)
from tilerestore.methods.richardson_lucy.count import choose_run, restored_shares
from tilerestore.methods.richardson_lucy.steps import Iteration, LightLevels, widen
from tilerestore.operators.slab_blur import BLOCK, SlabBlur, back_project, padded_shapes

LARGEST_SHIFT = 2.0
"""In units of the mean. Constant noise implies an infinite shift, which would stop all steps."""
NEGATIVE_SHARE = 0.02
QUANTILE_GAP = 1.65
"""From the 1st to the 25th percentile of noise, in standard deviations."""
INTENSITY_TOLERANCE = 0.01
SURPLUS = 0.003
"""Share of the total intensity that positivity may add before it is taken off again."""


@dataclass(frozen=True, eq=False)
class RichardsonLucy(Iterative):
    sieve: tuple[float, ...]
    light: LightLevels
    surplus: float
    noise: float

    def solve(self, patch: Patch) -> Array:
        run = Iteration(patch, self.psf, self.sieve, self.light)
        return run.advance(self.iterations - 1).finish(self.surplus)

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        shape = self.solved_shape(window, plane)
        scene, grid = padded_shapes(shape, widen(self.psf, self.sieve).shape)
        row = math.prod(grid[1:-1]) * (grid[-1] + 2)
        spectra = (grid[0] + scene[0]) * row
        values = 4 * math.prod(scene) + 2 * math.prod(shape) + spectra + 8 * max(BLOCK, row)
        return itemsize * values + 3 * math.prod(shape) + self.overhead

    def describe(self) -> dict[str, Any]:
        return {
            "method": "richardson-lucy",
            "noise": self.noise,
            "iterations": self.iterations,
            "background": self.light.background,
            "sieve": list(self.sieve),
        }


def fit(
    sample: Sample,
    psf: Array,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    background: float | None = None,
) -> RichardsonLucy:
    fitted = _fit_run(sample, psf, noise, iterations, background)
    count = scaled_count(fitted.iterations, strength)

    def restored_share(power: Array, grid: Shape) -> Array:
        return next(itertools.islice(restored_shares(power), count - 1, None))

    halo = reach(widen(fitted.psf, fitted.sieve), restored_share)
    model = dataclasses.replace(fitted, margin=halo, iterations=count)
    return dataclasses.replace(model, surplus=_surplus(model, sample))


@once_per_sample
def _fit_run(
    sample: Sample,
    psf: Array,
    noise: float | None,
    iterations: int | None,
    background: float | None,
) -> RichardsonLucy:
    """Fit everything that does not depend on the strength."""
    scene = fit_scene(sample, psf, noise)
    psf = _positive(psf)
    high_contrast, typical = trial_patches(sample)
    light = _fit_light(sample, typical, psf, scene.noise, background)
    count, sieve = choose_run(
        high_contrast, psf, scene, light, iterations=iterations, noise_known=noise is not None
    )
    return RichardsonLucy(psf, (), count, sieve, light, 0.0, scene.noise.sigma)


def _surplus(model: RichardsonLucy, sample: Sample) -> float:
    """The level whose removal, down to the lowest allowed, restores the total intensity.

    Positivity rectifies the noise of dark areas. Removing a level is the least change that undoes
    this: the projection on the positive pictures of the right sum.
    """
    patches = trial_patches(sample)[1]
    light, rectified, parts = model.light, 0.0, []
    for patch in patches:
        run = Iteration(patch, model.psf, model.sieve, light).advance(model.iterations - 1)
        rectified -= light.mean * Patch(run.residual(), patch.valid).measured.sum(dtype=float)
        parts.append(Patch(run.finish(), patch.valid).measured.ravel().astype(float))
    values = np.concatenate(parts)
    # The rest of the difference in sums is light drawn in from the surround, mostly through the
    # faces of a stack, so it thins out in a plane that is deeper than the patches.
    drawn = values.sum() - sum(p.measured.sum(dtype=float) for p in patches) - rectified
    shape = patches[0].pixels.shape
    added = rectified + drawn * shape[0] / sample.shape[0]
    most = light.dark_sigma * (2 if shape == sample.shape else 0.5)
    total = np.abs(values).sum()
    if added <= SURPLUS * total:
        return 0.0
    levels = most * np.linspace(0, 1, 33) ** 2
    removed = [np.minimum(values - light.lowest, level).sum() for level in levels]
    if min(added, rectified) - removed[-1] > INTENSITY_TOLERANCE * total:
        warn(
            "The picture is mostly noise about zero, so keeping it positive adds over 1% to its "
            f"total intensity. To allow negative pixels, give --background={-light.dark_sigma:.2g}."
        )
    return float(np.interp(added, removed, levels))


def _positive(psf: Array) -> Array:
    negative = float(-psf[psf < 0].sum())
    if negative > NEGATIVE_SHARE:
        warn(
            f"The PSF's negative values come to {negative:.0%} of its sum, and richardson-lucy "
            "takes them as zero. If they are real, use a linear method such as wiener."
        )
    positive = np.maximum(psf, 0)
    return positive / positive.sum()


def _fit_light(
    sample: Sample, patches: list[Patch], psf: Array, noise: Noise, background: float | None
) -> LightLevels:
    values = measured_pixels(patches)
    centre = float(values.mean(dtype=float))
    levels = np.concatenate([_smoothed(patch, psf, centre, noise.sigma) for patch in patches])
    darkest, dim = centre + noise.sigma * np.quantile(levels, [0.01, 0.25]).astype(float)
    signed = darkest < -noise.sigma or (background or 0) < 0
    lowest = -math.inf if signed else 0.0
    if background is None:
        # Just below a flat background, but well below dark areas that hold detail of their own.
        grain = math.sqrt(noise.variance_at(np.array(dim)) * np.sum(psf**2))
        spread = max(dim - darkest - QUANTILE_GAP * grain, 0)
        background = max(float(dim - 2 * spread), lowest)
    dark = float(noise.variance_at(np.array(background)))
    mean = max(centre - background, math.sqrt(dark) / 2)
    shift = min(dark / noise.gain if noise.gain else math.inf, LARGEST_SHIFT * mean)
    shift = max(shift, math.sqrt(dark), mean / 100)
    return LightLevels(background, lowest, mean, shift, math.sqrt(dark), saturation_of(sample))


def _smoothed(patch: Patch, psf: Array, centre: float, scale: float) -> Array:
    """The valid pixels, less `centre` and over `scale`, with most of their noise averaged out."""
    data = (patch.pixels - centre) / scale
    if patch.valid is not None:
        data[~patch.valid] = 0
    scene, coverage = back_project(SlabBlur(psf, data.shape, data.dtype), data, patch.valid)
    return scene[coverage >= coverage.max() / 2]
