"""Saturation whose level varies over the picture, as it does after division by a flat field."""

import numpy as np

from tilerestore.core.planes import Array, Sample

QUIET, CALMEST = 0.2, 0.1
"""A clipped area has lost its noise: it has a fifth of the roughness of the calmest tenth."""
MOSTLY = 0.5
"""Of the squares above a ceiling, more than this share are that smooth."""
FEWEST = 6
"""Squares of 3 x 3 pixels. Noise leaves about one in a million that smooth."""


def varying_ceiling(sample: Sample) -> float | None:
    """The lowest level of the bright areas that have no noise, if they are at several levels."""
    if min(sample.patches[0].pixels.shape[-2:]) < 3:
        return None
    top = max(float(patch.measured.max(initial=-np.inf)) for patch in sample.patches)
    middle = float(np.median(np.concatenate([p.measured.ravel()[::7] for p in sample.patches])))
    roughness = [_roughness(p if v is None else np.where(v, p, np.nan)) for p, v in sample.patches]
    rough = np.concatenate([r[np.isfinite(r)] for r in roughness])
    pairs = zip(sample.patches, roughness, strict=True)
    levels = np.concatenate([_least(patch.pixels)[np.isfinite(r)] for patch, r in pairs])
    bright = levels > (top + middle) / 2
    if min(np.count_nonzero(bright), np.count_nonzero(~bright)) < FEWEST:
        return None
    smooth = QUIET * np.quantile(rough[~bright][::7], CALMEST)
    steps = np.diff(np.unique(levels[::7]))
    if not steps.size or smooth < steps.min():
        return None  # Rounding or compression hides so little noise anywhere.
    quiet = rough < smooth
    plateaus = levels[bright & quiet]
    if len(plateaus) < FEWEST:
        return None
    lowest = float(np.quantile(plateaus, 0.02))
    # Blank glass and sky are smooth too, but only here and there.
    return lowest if lowest < top and np.mean(quiet[levels >= lowest]) > MOSTLY else None


def _least(pixels: Array) -> Array:
    """The darkest pixel of each 3 x 3 square."""
    rows = np.minimum(np.minimum(pixels[..., :-2], pixels[..., 1:-1]), pixels[..., 2:])
    return np.minimum(np.minimum(rows[..., :-2, :], rows[..., 1:-1, :]), rows[..., 2:, :])


def _roughness(pixels: Array) -> Array:
    """The largest second difference along the rows and the columns of each 3 x 3 square."""
    across, down = (np.abs(np.diff(pixels, 2, axis)) for axis in (-1, -2))
    lines = [across[..., i : i - 2 or None, :] for i in range(3)]
    return np.maximum.reduce(lines + [down[..., i : i - 2 or None] for i in range(3)])
