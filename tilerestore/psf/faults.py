"""Signs that an array is a raw picture of a bead rather than a finished PSF."""

import numpy as np

from tilerestore.psf.kernel import Floats

MIN_SIDE = 7
"""In a smaller kernel, the rim is part of the PSF."""
OFFSET_SHARE = 0.2
"""Of the sum. A PSF's own tails, cut short, hold less."""
FLAT_FLOOR = 0.35
"""An offset leaves the darker half of the pixels within this share of their level."""
PEAK_CONTRAST = 1.5
"""Anything flatter is a box blur."""


def camera_offset(values: Floats) -> tuple[float, float] | None:
    """The level of a flat floor under the PSF, and its share of the sum, if that matters."""
    if min(values.shape[-2:]) < MIN_SIDE:
        return None
    low, level = np.percentile(values, [5, 50])
    share = level * values.size / values.sum()
    flat = level - low < FLAT_FLOOR * level
    # A floor that is about as noisy as it is high still shows in the mean of the rim.
    noisy = np.median(np.abs(np.diff(values))) > FLAT_FLOOR * (level - low)
    if share > OFFSET_SHARE and (flat or noisy) and values.max() > PEAK_CONTRAST * level:
        return float(level), float(min(share, 1))
    return None


def displacement(values: Floats) -> tuple[int, ...] | None:
    """The way from the origin to the peak, if the origin lies outside the PSF's bright part.

    The peak of a shake kernel is anywhere along its path, but the path surrounds the origin.
    """
    light = values - np.median(values)
    if light.max() <= 0:
        return None
    origin = np.array(values.shape) // 2
    bright = np.argwhere(light >= light.max() / 10) - origin
    if np.all((bright.min(axis=0) <= 1) & (bright.max(axis=0) >= -1)):
        return None
    return tuple(int(i) for i in np.unravel_index(light.argmax(), light.shape) - origin)
