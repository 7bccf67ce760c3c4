"""The level under which a scene has no light: zero, a camera's offset, or a haze."""

import math
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, Sample
from tilerestore.core.stored import Stored
from tilerestore.estimation.noise import Noise

SIDE = 4
"""Of the squares whose means show the dark parts through the noise."""
QUANTILE_GAP = 1.65
"""From the 1st to the 25th percentile of noise, in standard deviations."""


@dataclass(frozen=True, eq=False)
class Ground(Stored):
    level: float
    lowest: float
    """0 for an image of light. Minus infinity for one whose values are truly negative."""


def find_ground(sample: Sample, noise: Noise) -> Ground:
    """Close under a flat, dark background. Well under a scene whose dark parts hide darker ones."""
    levels = np.concatenate([_square_means(*patch) for patch in sample.patches])
    if not levels.size:
        levels = np.concatenate([patch.measured.ravel() for patch in sample.patches])
    darkest, dim = np.quantile(levels.astype(float), [0.01, 0.25])
    lowest = -math.inf if darkest < -noise.sigma else 0.0
    grain = math.sqrt(noise.variance_at(dim)) / SIDE
    spread = max(dim - darkest - QUANTILE_GAP * grain, 0)
    return Ground(max(float(dim - 2 * spread), lowest), lowest)


def _square_means(pixels: Array, valid: Array | None) -> Array:
    rows, columns = (n // SIDE for n in pixels.shape[-2:])
    known = pixels if valid is None else np.where(valid, pixels, np.nan)
    kept = known[..., : rows * SIDE, : columns * SIDE]
    means = kept.reshape(*pixels.shape[:-2], rows, SIDE, columns, SIDE).mean(-3).mean(-1)
    return means[np.isfinite(means)]
