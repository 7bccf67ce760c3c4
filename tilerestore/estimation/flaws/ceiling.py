"""Saturation whose level varies over the picture, as it does after division by a flat field."""

import numpy as np

from tilerestore.core.planes import Array, Sample

QUIET = 0.15
"""A clipped area has lost its noise: it is smoother than this share of the usual roughness."""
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
    levels = np.concatenate(
        [
            p[..., 1:-1, 1:-1][np.isfinite(r)]
            for (p, _), r in zip(sample.patches, roughness, strict=True)
        ]
    )
    bright = levels > (top + middle) / 2
    if np.count_nonzero(bright) < FEWEST:
        return None
    smooth = QUIET * np.median(rough[::7])
    if sample.limits is not None and smooth < 1:
        return None  # Rounding hides so little noise anywhere.
    quiet = rough < smooth
    plateaus = levels[bright & quiet]
    # Compression and rounding leave smooth squares too, but those are as common in the dark.
    if len(plateaus) < FEWEST or np.mean(quiet[bright]) < 10 * np.mean(quiet[~bright]):
        return None
    lowest = float(np.quantile(plateaus, 0.02))
    return lowest if lowest < top else None


def _roughness(pixels: Array) -> Array:
    """The largest second difference along the rows and the columns of each 3 x 3 square."""
    across, down = (np.abs(np.diff(pixels, 2, axis)) for axis in (-1, -2))
    lines = [across[..., i : i - 2 or None, :] for i in range(3)]
    return np.maximum.reduce(lines + [down[..., i : i - 2 or None] for i in range(3)])
