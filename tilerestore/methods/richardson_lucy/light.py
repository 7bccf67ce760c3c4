"""The levels that Richardson-Lucy needs of a channel: its background above all."""

import math

import numpy as np

from tilerestore.core.planes import Array, Patch, Sample, measured_pixels
from tilerestore.estimation.noise import Noise
from tilerestore.methods.iterative.base import saturation_of
from tilerestore.methods.richardson_lucy.steps import LightLevels
from tilerestore.operators.slab_blur import SlabBlur, back_project

LARGEST_SHIFT = 2.0
"""In units of the mean. Constant noise implies an infinite shift, which would stop all steps."""
QUANTILE_GAP = 1.65
"""From the 1st to the 25th percentile of noise, in standard deviations."""
BOX = np.full((1, 5, 5), 1 / 25)


def fit_light(
    sample: Sample, patches: list[Patch], psf: Array | None, noise: Noise, background: float | None
) -> LightLevels:
    """`psf` is None for a widefield cone, which is too wide to average the noise with."""
    centre, kernel = float(measured_pixels(patches).mean(dtype=float)), BOX if psf is None else psf
    levels = np.concatenate([_smoothed(patch, kernel, centre, noise.sigma) for patch in patches])
    darkest, dim = centre + noise.sigma * np.quantile(levels, [0.01, 0.25]).astype(float)
    signed = darkest < -noise.sigma or (background or 0) < 0
    lowest = -math.inf if signed else 0.0
    if background is None:
        # Just below a flat background, but well below dark areas that hold detail of their own.
        grain = math.sqrt(noise.variance_at(np.array(dim)) * np.sum(kernel**2))
        spread = max(dim - darkest - QUANTILE_GAP * grain, 0)
        background = max(float(dim - 2 * spread), lowest)
        if psf is None and not signed:
            background = max(background, _under_haze(float(darkest), centre, noise))
    dark = float(noise.variance_at(np.array(background)))
    mean = max(centre - background, math.sqrt(dark) / 2)
    shift = min(dark / noise.gain if noise.gain else math.inf, LARGEST_SHIFT * mean)
    shift = max(shift, math.sqrt(dark), mean / 100)
    return LightLevels(background, lowest, mean, shift, math.sqrt(dark), saturation_of(sample))


def _under_haze(darkest: float, mean: float, noise: Noise) -> float:
    """The ground of a widefield stack, where the spread of the dark levels is haze and no detail.

    A ground under the true one leaves a dark moat around each object. In a crowded stack even the
    darkest level is mostly haze, so the nearer it is to the mean, the less of it counts.
    """
    zero = min(max(noise.offset, 0), darkest) if noise.gain else 0
    glow = darkest - zero
    return darkest - glow * (glow / (mean - zero)) ** 2 if mean > max(darkest, zero) else zero


def _smoothed(patch: Patch, psf: Array, centre: float, scale: float) -> Array:
    """The valid pixels, less `centre` and over `scale`, with most of their noise averaged out."""
    data = (patch.pixels - centre) / scale
    if patch.valid is not None:
        data[~patch.valid] = 0
    scene, coverage = back_project(SlabBlur(psf, data.shape, data.dtype), data, patch.valid)
    return scene[coverage >= coverage.max() / 2]
