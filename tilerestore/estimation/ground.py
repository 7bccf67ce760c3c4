"""The level under which a scene has no light: zero, a camera's offset, or a haze."""

import math
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, Sample
from tilerestore.core.stored import Stored
from tilerestore.estimation.noise import Noise
from tilerestore.estimation.survey import once_per_sample

SIDE = 4
"""Of the squares whose means show the dark parts through the noise."""
QUANTILE_GAP = 1.65
"""From the 1st to the 25th percentile of noise, in standard deviations."""
HAZE_TAILS = 3.5
"""In simulated widefield stacks the ground lay 3 to 4.5 times as far under the 1st percentile as
the 0.1st did."""
MOST_HAZE = 0.8


@dataclass(frozen=True, eq=False)
class Ground(Stored):
    level: float
    lowest: float
    """0 for an image of light. Minus infinity for one whose values are truly negative."""


def find_ground(sample: Sample, noise: Noise, *, hazy: bool = False) -> Ground:
    """Close under a flat, dark background. Well under a scene whose dark parts hide darker ones.

    In a `hazy` stack the dark levels are spread by the light of other planes, and not by detail.
    """
    levels = _levels(sample.whole or sample, 2 * SIDE if hazy else SIDE)
    least, darkest, dim = np.quantile(levels, [0.001, 0.01, 0.25]).tolist()
    lowest = -math.inf if darkest < -noise.sigma else 0.0
    if hazy:
        offset = min(noise.offset, least) if noise.gain else lowest
        level = max(darkest - _haze(darkest - least, float(levels.mean()) - darkest), offset)
    else:
        grain = math.sqrt(noise.variance_at(np.array(dim))) / SIDE
        level = dim - 2 * max(dim - darkest - QUANTILE_GAP * grain, 0)
    return Ground(max(level, lowest), lowest)


def _haze(tail: float, light: float) -> float:
    """How much of the darkest level is haze. A true ground ends the histogram, and haze tails off.

    Haze grows with all the light, of which `light` is the part above the darkest level. So the
    share that the tail gives is taken of both. A ground that is too low leaves a faint moat around
    each object, but one that is too high takes light from it.
    """
    share = min(HAZE_TAILS * tail / light, MOST_HAZE) if light > 0 else 0
    return light * share / (1 - share)


@once_per_sample
def _levels(sample: Sample, side: int) -> Array:
    levels = np.concatenate([_square_means(*patch, side) for patch in sample.patches])
    if not levels.size:
        levels = np.concatenate([patch.measured.ravel() for patch in sample.patches])
    return levels.astype(float)


def _square_means(pixels: Array, valid: Array | None, side: int) -> Array:
    rows, columns = (n // side for n in pixels.shape[-2:])
    known = pixels if valid is None else np.where(valid, pixels, np.nan)
    kept = known[..., : rows * side, : columns * side]
    means = kept.reshape(*pixels.shape[:-2], rows, side, columns, side).mean(-3).mean(-1)
    return means[np.isfinite(means)]
