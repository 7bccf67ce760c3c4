"""The error that nearest-neighbour resampling leaves: each pixel is up to half a pixel off.

The offset runs through a sawtooth across the picture, and the error is the offset times the
gradient. So the picture's roughness, over its gradient, has sharp peaks in its spectrum.
"""

import numpy as np

from tilerestore.core.planes import Array, Sample
from tilerestore.estimation.blockiness import block_step_variance
from tilerestore.estimation.survey import once_per_sample
from tilerestore.operators import fourier

SIDE, SMALLEST_SIDE, MOST_PLANES = 256, 48, 3
PEAK, AROUND = 80, 8
"""Times the power in a square of this many frequencies a side. Chance gives about 25."""


@once_per_sample
def jitter_variance(sample: Sample) -> float:
    """The mean square error that the offsets cause, or 0 if the picture shows none."""
    planes = [_middle(*patch) for patch in sample.patches[:MOST_PLANES]]
    planes = [plane for plane in planes if min(plane.shape) >= SMALLEST_SIDE]
    measured = [_measure(plane) for plane in planes]
    if not any(peak > PEAK for peak, _ in measured) or block_step_variance(sample):
        return 0.0  # JPEG's blocks give peaks too, and have a measure of their own.
    return float(np.mean([steepness for _, steepness in measured])) / 12


def _middle(pixels: Array, valid: Array | None) -> Array:
    starts = (max(n - SIDE, 0) // 2 for n in pixels.shape[-2:])
    window = (*(n // 2 for n in pixels.shape[:-2]), *(slice(s, s + SIDE) for s in starts))
    plane = pixels[window].astype(float)
    return plane if valid is None else np.where(valid[window], plane, np.nan)


def _measure(plane: Array) -> tuple[float, float]:
    """The height of the highest peak, and the mean square of the gradient."""
    down, across = plane[2:] - plane[:-2], plane[:, 2:] - plane[:, :-2]
    # Each is smoothed along its other axis, as Sobel's is.
    down = (down[:, 2:] + 2 * down[:, 1:-1] + down[:, :-2]) / 8
    across = (across[2:] + 2 * across[1:-1] + across[:-2]) / 8
    rough = np.diff(plane, 2, 0)[:, 1:-1] + np.diff(plane, 2, 1)[1:-1]
    known = np.isfinite(down + across + rough)
    down, across, rough = (np.where(known, values, 0) for values in (down, across, rough))
    squares = down**2 + across**2
    if not squares.any():
        return 0.0, 0.0
    steepness = sum(float(np.nanmean(np.diff(plane, axis=axis) ** 2)) for axis in (0, 1))
    # A few bright spots must not outweigh all other edges.
    weight = 1 / (squares + np.quantile(squares[squares > 0], 0.75))
    if max(_peak(slope * np.sqrt(weight)) for slope in (down, across)) > PEAK:
        return 0.0, steepness  # A periodic scene has peaks of its own.
    return max(_peak(rough * slope * weight) for slope in (down, across)), steepness


def _peak(values: Array) -> float:
    """The largest power, over the geometric mean of the frequencies around it."""
    power = np.abs(fourier.rfftn((values - values.mean()).astype(np.float32))) ** 2
    rows, columns = (n // AROUND for n in power.shape)
    logarithms = np.log(power + 1e-6 * power.mean() + 1e-30)
    # Each frequency is in one of the squares, but for the last few, which join their neighbours.
    starts = AROUND * np.arange(rows), AROUND * np.arange(columns)

    def over_squares(combine: np.ufunc, values: Array) -> Array:
        return combine.reduceat(combine.reduceat(values, starts[0], 0), starts[1], 1)

    means = over_squares(np.add, logarithms) / over_squares(np.add, np.ones_like(logarithms))
    return float(np.exp(over_squares(np.maximum, logarithms) - means).max())
