"""Measure noise in the small blocks that have the least texture."""

from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.estimation.periodogram import (
    batches,
    block_powers,
    blur_through_taper,
    plane_mean,
    radii,
    taper,
)
from tilerestore.estimation.survey import Survey
from tilerestore.estimation.whittle import TYPICAL_SLOPE

SIDE = 16
MOST_PIXELS = 1 << 19
FEWEST_BLOCKS = 12
# In cycles per pixel. The gap between the bands keeps their random errors independent.
MIDDLE_BAND, HIGH_BAND = (0.1, 0.32), (0.44, 1.0)
INNER_BAND, OUTER_BAND = (0.39, 0.48), (0.52, 1.0)
HIGH_SCATTER = 0.35  # relative deviation of one block's high band, overlap allowed for
STRATA = 8  # blocks are grouped by brightness: this many by rank, and as many by value
LEAST_FALL = 0.7  # the least difference assumed between two bands, in units of the high one
SIGNIFICANT = 4  # standard errors


@dataclass(frozen=True, eq=False)
class Blocks:
    """Small squares of the y-x planes, darkest first, in the survey's units."""

    level: Array
    power: Array
    blur: Array
    """|H|² on the grid of `power`."""

    def band(self, limits: tuple[float, float], values: Array) -> Array:
        radius = radii((SIDE, SIDE))
        inside = (radius >= limits[0]) & (radius <= limits[1])
        return np.tensordot(values, (inside / inside.sum()).astype(values.dtype), 2)

    def quietest_power(self) -> Array:
        """The mean spectrum of the twentieth of the blocks that have the least texture."""
        activity = self.band(MIDDLE_BAND, self.power) * self.band((0.3, 1), self.power)
        count = max(len(activity) // 20, FEWEST_BLOCKS)
        return self.power[np.argsort(activity)[:count]].mean(0, dtype=float)


def small_blocks(measured: Survey, psf: Array) -> Blocks | None:
    """The sample's small blocks, or None if it has too few."""
    if min(measured.shape[-2:]) < SIDE:
        return None
    shape = (1,) * (psf.ndim - 2) + (SIDE, SIDE)
    pixels = measured.blocks(shape, MOST_PIXELS).reshape(-1, SIDE, SIDE)
    pixels = pixels[(pixels != pixels[:, :1, :1]).any((1, 2))]
    if len(pixels) < FEWEST_BLOCKS:
        return None
    level = np.tensordot(pixels, taper((SIDE, SIDE)) ** 2, 2)  # weighted as the variance is
    order = np.argsort(level)
    power = np.concatenate([block_powers(part) for part in batches(pixels[order])])
    return Blocks(level[order].astype(float), power, plane_mean(blur_through_taper(psf, shape)))


@dataclass(frozen=True)
class Line:
    """Variance against level."""

    intercept: float
    slope: float
    floor: float
    """Its value in the darkest blocks."""

    def mean(self, levels: Array) -> float:
        return float(np.maximum(self.intercept + self.slope * levels, self.floor).mean())


def variance_line(blocks: Blocks) -> Line:
    """Fit variance to brightness by weighted least squares. A slope must be significant."""
    level, variance, chance, texture = _strata(blocks).T
    expected = variance
    for _ in range(3):
        weight = 1 / ((chance * expected) ** 2 + texture**2)
        centre, mean = (np.average(v, weights=weight) for v in (level, variance))
        spread = weight @ (level - centre) ** 2 + 1e-30
        slope = weight @ ((level - centre) * variance) / spread
        expected = np.maximum(mean + slope * (level - centre), variance.min())
    # Fisher's test of the line against a constant, on logarithms: variances span decades.
    trust, logarithm = 1 / (chance**2 + (texture / variance) ** 2), np.log(variance)
    level_misfit = trust @ (logarithm - np.average(logarithm, weights=trust)) ** 2
    misfit = trust @ (logarithm - np.log(expected)) ** 2
    doubt = SIGNIFICANT**2 * max(misfit / max(len(level) - 2, 1), 1)
    if len(level) < 3 or slope <= 0 or level_misfit - misfit < doubt:
        mean = np.average(variance, weights=1 / ((chance * variance) ** 2 + texture**2))
        return Line(mean, 0.0, mean)
    return Line(mean - slope * centre, slope, expected[0])


def _strata(blocks: Blocks) -> Array:
    """Rows of level, noise variance, its relative error by chance, and its error by texture.

    The scene's share of the high band is told from how much stronger the middle band is, and
    then lessened if the spectrum has in fact levelled off.
    """
    bands = (MIDDLE_BAND, HIGH_BAND, INNER_BAND, OUTER_BAND)
    typical = blocks.blur * (radii((SIDE, SIDE)) + 1e-3) ** (2 * TYPICAL_SLOPE)
    shares = np.array([blocks.band(band, typical) for band in bands])
    shares /= shares[1]
    powers = np.array([blocks.band(band, blocks.power) for band in bands], float) + 1e-30
    groups = [_quiet(run, powers[0], powers[1], 1 / shares[0]) for run in _by_level(blocks.level)]
    middle, high, inner, outer = np.transpose([powers[:, group].mean(1) for group in groups])
    count = np.array([len(group) for group in groups])
    scene = np.maximum(middle - high, 0) / max(shares[0] - 1, LEAST_FALL)
    confirmed = (inner - outer) / max(shares[2] - shares[3], LEAST_FALL)
    trust = np.clip(count @ (confirmed / high) / (count @ (scene / high) + 1e-9), 0, 1)
    return np.column_stack(
        [
            [blocks.level[group].mean() for group in groups],
            np.maximum(high - trust * scene, high / 8),
            np.hypot(HIGH_SCATTER / np.sqrt(count), 0.02),
            np.sqrt(trust) * scene,
        ]
    )


def _quiet(members: Array, middle: Array, high: Array, leak: float) -> Array:
    """The eighth of the blocks with least texture, and any whose texture is negligible."""
    order = members[np.argsort(middle[members])]
    least = max(len(order) // 8, 2)
    faint = np.count_nonzero(leak * middle[order] < 0.05 * high[order[:least]].mean())
    return order[: max(least, faint)]


def _by_level(level: Array) -> list[Array]:
    """Indices into the sorted levels, in runs that are alike and not too short."""
    steps = np.arange(1, STRATA) / STRATA
    by_value = np.searchsorted(level, level[0] + (level[-1] - level[0]) * steps**3)
    edges = [0]
    for edge in np.union1d(by_value, (steps * len(level)).astype(int)):
        if min(edge - edges[-1], len(level) - edge) >= max(len(level) // 50, 6):
            edges.append(edge)
    return np.split(np.arange(len(level)), edges[1:])
