"""Find the bright points in a block of an image."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tilerestore.calibration.survey import Pixels
from tilerestore.core.windows import Window, clip
from tilerestore.psf.kernel import Floats
from tilerestore.psf.measures import FWHM_PER_SIGMA, half_width, line_through, noise_gain

SIGNIFICANCE = 8
"""Standard deviations of the smoothed background. Noise alone never gets there."""
FAINTEST = 0.03
"""The faintest spot, as a share of the tallest. Fainter ones may be rings of a defocused bead."""
MAX_PEAKS = 5000
BACKGROUND_CELL = 64
"""Pixels over which the background is taken to be even, at the least."""
RING, AXIAL_LOBE = 0.12, 0.5
"""The tallest that a PSF's own side lobes get, beside its peak and along the optical axis."""
LOBE_REACH = 5
"""In FWHM."""


@dataclass(frozen=True, eq=False)
class Spots:
    light: Pixels
    """The block less its background."""
    smooth: Pixels
    noise: float
    """The standard deviation of the background in `smooth`, its structure included."""
    points: NDArray[np.intp]
    """(spots, axes), the tallest first."""
    heights: Floats
    saturated: NDArray[np.bool_]
    hot: NDArray[np.bool_]
    """Which spots are hot pixels of the camera."""

    def widths(self, index: int, smoothing: Floats) -> Floats:
        """The FWHM of one spot before it was smoothed."""
        point = tuple(self.points[index])
        seen = [
            half_width(line_through(self.smooth, point, axis), centre)
            for axis, centre in enumerate(point)
        ]
        return np.sqrt(np.maximum(np.square(seen) - (FWHM_PER_SIGMA * smoothing) ** 2, 1))


def find_spots(pixels: Pixels, smoothing: Floats) -> Spots:
    """Local maxima that stand clear of the background, after a Gaussian of `smoothing` pixels."""
    valid = np.isfinite(pixels)
    light = pixels - _background(pixels, max(BACKGROUND_CELL, int(40 * smoothing[-1])))
    smooth = ndimage.gaussian_filter(np.where(valid, light, 0), smoothing, truncate=3)
    # Where most pixels count no photon, the few that count one are still noise.
    least = _quantum(pixels[valid]) * math.sqrt(noise_gain(smoothing))
    # A glowing coverslip or medium gives each plane of a stack a background of its own.
    for index in np.ndindex(pixels.shape[:-2]):
        level = _level(light[index], smooth[index], least)
        light[index] -= level
        smooth[index] -= level
    low, middle = _dark_half(smooth[valid])
    noise = max(middle - low, least)
    points = np.argwhere(
        (smooth > SIGNIFICANCE * noise) & (smooth == ndimage.maximum_filter(smooth, 3)) & valid
    )
    points = points[np.argsort(-smooth[tuple(points.T)], kind="stable")[:MAX_PEAKS]]
    heights = smooth[tuple(points.T)].astype(float)
    hot = np.array([_is_hot(light, point, noise) for point in points], bool)
    kept = heights > FAINTEST * np.median(heights[~hot][:1] if (~hot).any() else 0)
    points, heights, hot = points[kept], heights[kept], hot[kept]
    return Spots(light, smooth, noise, points, heights, _saturated(pixels, points, ~hot), hot)


def is_lobe(offsets: Floats, shares: Floats) -> NDArray[np.bool_]:
    """Whether maxima belong to a taller one, from their offsets in FWHM and share of its height."""
    distance = np.linalg.norm(offsets, axis=1)
    on_axis = np.linalg.norm(offsets[:, -2:], axis=1) < 1
    tallest = np.where(on_axis, AXIAL_LOBE, RING)
    return (distance < 0.8) | ((distance < LOBE_REACH) & (shares < tallest))


def around(point: NDArray[np.intp], halves: NDArray[np.intp] | int) -> Window:
    return tuple(map(slice, (point - halves).tolist(), (point + halves + 1).tolist()))


def _background(pixels: Pixels, cell: int) -> Pixels:
    """The median of each cell in y and x, interpolated."""
    counts = [max(1, n // cell) for n in pixels.shape[-2:]]
    medians = np.array(
        [
            [_median(part) for part in np.array_split(band, counts[1], axis=-1)]
            for band in np.array_split(pixels, counts[0], axis=-2)
        ]
    )
    medians[np.isnan(medians)] = _median(medians)
    rows, columns = (_ramps(n, count) for n, count in zip(pixels.shape[-2:], counts, strict=True))
    return (rows @ medians @ columns.T).astype(np.float32)


def _ramps(side: int, count: int) -> Floats:
    """Linear interpolation from the centres of `count` cells to pixels, carried on to the ends."""
    if count == 1:
        return np.ones((side, 1))
    position = (np.arange(side) + 0.5) * count / side - 0.5
    left = np.clip(position.astype(int), 0, count - 2)
    fraction = (position - left)[:, None]
    return np.eye(count)[left] * (1 - fraction) + np.eye(count)[left + 1] * fraction


def _dark_half(values: Pixels) -> tuple[float, float]:
    """The 16th and 50th percentiles, which beads are too sparse to change."""
    sample = values[:: 1 + values.size // 500_000]
    low, middle = np.percentile(sample, [16, 50]) if sample.size else (0, 0)
    return float(low), float(middle)


def _level(light: Pixels, smooth: Pixels, least_noise: float) -> float:
    """The mean of a plane's dark part. A median of a few grey levels would be too coarse."""
    valid = np.isfinite(light)
    low, middle = _dark_half(smooth[valid])
    dark = valid & (smooth <= middle + 2 * max(middle - low, least_noise))
    return float(light[dark].mean()) if dark.any() else 0.0


def _quantum(values: Pixels) -> float:
    """The step between grey levels."""
    steps = np.diff(np.unique(values[:: 1 + values.size // 100_000]))
    return float(steps.min()) if steps.size else 0.0


def _median(values: NDArray[np.floating]) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else math.nan


def _is_hot(light: Pixels, point: NDArray[np.intp], noise: float) -> bool:
    near = np.nan_to_num(light[clip(around(point, 1), light.shape)])
    peak = np.array(np.unravel_index(near.argmax(), near.shape))
    plane = near[tuple(peak[:-2])]
    # The narrowest real PSF puts more than this much light into the 8 pixels around its peak.
    return bool(plane.sum() - plane.max() < 0.3 * plane.max() + 6 * noise * (plane.size > 1))


def _saturated(
    pixels: Pixels, points: NDArray[np.intp], real: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """The spots that reach the highest value, if that value looks like clipping."""
    cores = [pixels[clip(around(point, 2), pixels.shape)] for point in points]
    top = max(
        (float(np.nanmax(core)) for core, ok in zip(cores, real, strict=True) if ok), default=0
    )
    counts = np.array([np.count_nonzero(core == top) for core in cores], int) * real
    full_scale = top >= 255 and math.log2(top + 1).is_integer() and counts.sum() > 1
    # Without noise, a bead that lies between pixels has 2, 4 or 8 equal ones.
    flat_top = not np.isin(counts, (0, 1, 2, 4, 8)).all()
    return (counts > 0) & (full_scale or flat_top)
