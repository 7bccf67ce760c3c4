"""Offsets of whole columns, rows or planes: a sensor's pattern, or a flickering lamp.

Offsets differ at random from each line to the next, and stay the same all along a line. A blurred
scene does neither. They are measured in a window around each pixel, so no pass over the whole
image is needed, and any tile gets the same values.
"""

import math
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, Patch, Sample, working_dtype
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape

REACH = {"line": 64, "plane": 32}
"""How far along a line, or a plane, an offset is averaged."""
WIDTHS = (0.7, 1.0, 1.4, 2.0, 3.0)
"""The Gaussians that are tried for telling offsets from the scene. Wider ones take more of both."""
CLIPPED = 2.5
"""Standard deviations beyond which a detail belongs to the scene, and is left out of the mean."""
SIGNIFICANT = 4.5
"""Standard errors by which the two halves of the lines must agree."""
LEAST_SHARE = 0.2
"""Offsets that are a smaller part of what is measured are lost in the noise, and do no harm."""
FEWEST_LINES, SHORTEST = 20, 32


@dataclass(frozen=True, eq=False)
class Stripes(Stored):
    axis: int
    """The axis across them: -1 for columns, -2 for rows and -3 for planes."""
    width: float
    limit: float
    share: float
    """Of the measured offsets, the part that is not scene or noise."""
    size: float
    """Their standard deviation."""

    def margin(self, ndim: int) -> Shape:
        margin = [0] * ndim
        for axis in _along(self.axis):
            margin[axis] = REACH["plane" if self.axis == -3 else "line"]
        margin[self.axis] = math.ceil(3 * self.width)
        return tuple(margin)

    def offsets(self, patch: Patch) -> Array:
        from scipy import ndimage

        detail, known = _detail(patch, self.axis, self.width)
        np.clip(detail, -self.limit, self.limit, out=detail)
        size = [2 * m + 1 for m in self.margin(detail.ndim)]
        size[self.axis] = 1
        total, count = (ndimage.uniform_filter(a, size, mode="constant") for a in (detail, known))
        return self.share * total / np.maximum(count, 0.1)


def _along(axis: int) -> tuple[int, ...]:
    return {-1: (-2,), -2: (-1,), -3: (-2, -1)}[axis]


def _detail(patch: Patch, axis: int, width: float) -> tuple[Array, Array]:
    """What smoothing along an axis removes, and 1 where all of that was measured."""
    from scipy import ndimage

    pixels = patch.pixels.astype(working_dtype(patch.pixels.dtype))
    known, radius = np.ones_like(pixels), math.ceil(3 * width)
    if patch.valid is not None:
        pixels[~patch.valid] = 0
        known *= ndimage.minimum_filter1d(patch.valid, 2 * radius + 1, axis)
    pixels -= ndimage.gaussian_filter1d(pixels, width, axis, radius=radius)
    return pixels * known, known


def find_stripes(sample: Sample, axis: int) -> Stripes | None:
    shape = sample.patches[0].pixels.shape
    if shape[axis] < FEWEST_LINES or min(shape[a] for a in _along(axis)) < SHORTEST:
        return None
    variance = _offset_variance(sample, axis)
    if variance <= (0 if sample.limits is None else 1 / 12):  # Rounding errs by that much.
        return None
    # Take the width that removes most: the offsets' variance in the detail, times its share.
    options = [_with_width(sample, axis, width, variance) for width in WIDTHS]
    best = max(options, key=lambda option: option[0])[1]
    return best if best.share >= LEAST_SHARE else None


def _offset_variance(sample: Sample, axis: int) -> float:
    """What the two halves of each line share in their finest detail. 0 if that may be chance.

    Medians over the lines and over the frequencies keep out a few straight edges and a grating.
    """
    products, spectra = [], []
    for pixels, valid in sample.patches[:8]:
        known = np.ones(pixels.shape, bool) if valid is None else valid
        fine = np.diff(np.where(known, pixels, np.nan), 4, axis).astype(float) / math.sqrt(70)
        known = np.isfinite(fine)
        if known.mean() < 0.5:
            continue
        limit = CLIPPED * _deviation(fine[known])
        fine = np.clip(np.where(known, fine, 0), -limit, limit)
        halves = np.array_split(np.moveaxis(fine, axis, -1), 2, -2)
        first, second = (half.reshape(-1, half.shape[-1]).mean(0) for half in halves)
        products.append(first * second)
        frequency = np.fft.rfftfreq(len(first))
        cross = (np.fft.rfft(first) * np.fft.rfft(second).conj()).real / len(first)
        high = frequency >= 0.25
        spectra.append(cross[high] * 70 / (2 * np.sin(np.pi * frequency[high])) ** 8)
    if not products:
        return 0.0
    product, spectrum = np.concatenate(products), np.concatenate(spectra)
    capped = np.clip(product, *np.quantile(np.abs(product), 0.5) * np.array([-1, 1]))
    # The signs alone say whether the halves agree. A plane has so many pixels that few suffice.
    chance = math.sqrt(np.sum(capped**2)) * (0.6 if axis == -3 else 1.4)
    if not capped.sum() > SIGNIFICANT * chance:
        return 0.0
    # The medians of squared normal and of exponential values are 0.455 and 0.693 of their means.
    return max(min(np.median(product) / 0.455 * 2, np.median(spectrum) / 0.693), 0.0)


def _with_width(sample: Sample, axis: int, width: float, variance: float) -> tuple[float, Stripes]:
    impulse = np.eye(1, 41, 20)
    passed = variance * float(np.sum(_detail(Patch(impulse), -1, width)[0] ** 2))
    details = [_detail(patch, axis, width) for patch in sample.patches[:4]]
    limit = CLIPPED * _deviation(np.concatenate([d[known > 0] for d, known in details]))
    whole = Stripes(axis, width, limit, 1.0, math.sqrt(variance))
    measured = np.mean([np.mean(whole.offsets(patch) ** 2) for patch in sample.patches[:4]])
    share = min(passed / max(float(measured), 1e-30), 1.0)
    return share * passed, Stripes(axis, width, limit, share, whole.size)


def _deviation(values: Array) -> float:
    """The standard deviation of normal values, from the median of their sizes."""
    return float(np.median(np.abs(values[::3]))) / 0.6745 if values.size else 0.0
