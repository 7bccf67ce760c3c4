"""Signs that an array is a raw picture of a bead rather than a finished PSF."""

import numpy as np
from numpy.typing import NDArray

from tilerestore.psf.kernel import Floats
from tilerestore.psf.measures import white_variance

MIN_SIDE = 7
"""In a smaller kernel, the rim is part of the PSF."""
FLAT_SHARE, NOISY_SHARE = 0.1, 0.25
"""Of the sum, that a floor may hold. A noisy one is harder to tell from the PSF's own tails."""
FLAT_FLOOR = 0.25
"""An offset leaves the darker half of the pixels within this share of their level."""
PEAK_CONTRAST = 1.5
"""Anything flatter is a box blur."""
BRIGHT = 0.05
"""Of the peak."""
FAR = 2
"""Pixels. Conventions on where the centre lies differ by one."""
SYMMETRIC = 0.8
"""The correlation of a spot with its own reflection through its centre."""


def camera_offset(values: Floats) -> tuple[float, float]:
    """The level of a flat floor under the PSF, and its share of the sum; 0 where none matters."""
    if min(values.shape[-2:]) < MIN_SIDE:
        return 0.0, 0.0
    low, level = np.percentile(values, [5, 50])
    noise = np.sqrt(white_variance(values))
    share = level * values.size / values.sum()
    unevenness = level - low - FLAT_FLOOR * level
    floor = (unevenness < 0 and share > FLAT_SHARE) or (
        unevenness < 2 * noise and share > NOISY_SHARE
    )
    if floor and values.max() > PEAK_CONTRAST * level + 4 * noise:
        return float(level), float(min(share, 1))
    return 0.0, 0.0


def is_wrapped(values: Floats) -> bool:
    """Whether the peak is at index 0 and spills over to the far ends, as an FFT wants it."""
    if values.argmax() or min(values.shape[-2:]) < MIN_SIDE:
        return False
    centre = values[tuple(n // 2 for n in values.shape)]
    return bool(centre < BRIGHT * values.flat[0] < values.flat[values.shape[-1] - 1])


def displacement(values: Floats, floor: float) -> tuple[int, ...] | None:
    """The way from the origin to the peak, if the PSF as a whole lies off centre.

    The peak of a shake kernel is anywhere on its path, but the path passes around the origin,
    and it is no symmetric spot.
    """
    light = values - floor
    origin = np.array(values.shape) // 2
    peak = np.array(np.unravel_index(light.argmax(), light.shape))
    bright = np.argwhere(light >= BRIGHT * light.max()) - origin
    missed = np.any((bright.min(axis=0) >= FAR) | (bright.max(axis=0) <= -FAR))
    if missed or (np.abs(peak - origin).max() >= FAR and _is_spot_off_centre(light, peak)):
        return tuple((peak - origin).tolist())
    return None


def _is_spot_off_centre(light: Floats, peak: NDArray[np.intp]) -> bool:
    top = np.argwhere(light >= light.max() / 2)
    centre = np.average(top, axis=0, weights=light[tuple(top.T)])
    way = np.abs(centre - np.array(light.shape) // 2)
    if not np.any((way >= FAR) & (np.abs(centre - peak) <= way / 2)):
        return False
    points = np.argwhere(light >= BRIGHT * light.max())
    mirrored = np.clip(np.round(2 * centre).astype(int) - points, 0, np.array(light.shape) - 1)
    own = light[tuple(points.T)]
    return bool(own @ light[tuple(mirrored.T)] > SYMMETRIC * (own @ own))
