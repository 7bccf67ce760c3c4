"""From computed values to stored pixels: round, clip, and never produce the nodata value."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.formats.common.validity import finite_nodata

BAND_PIXELS = 2**18
"""Work on this many pixels at a time, so that they stay in the CPU's cache."""
BESIDE_ZERO = 2.0**-49
"""QGIS takes any value within 2⁻⁵⁰ of nodata for nodata."""


class NotFinite(ArithmeticError):
    """A computed value is NaN or infinite."""


def store(values: Array, out: Array) -> int:
    """Round and clip `values` in place, and copy them to `out`. Return how many were clipped."""
    if values.ndim > 2:
        return sum(store(plane, target) for plane, target in zip(values, out, strict=True))
    low, high = _range(out.dtype, values.dtype)
    rows = max(BAND_PIXELS // values.shape[1], 1)
    clipped = 0
    for start in range(0, len(values), rows):
        band = values[start : start + rows]
        if out.dtype.kind != "f":
            np.rint(band, out=band)
        least, most = band.min(), band.max()
        if not (np.isfinite(least) and np.isfinite(most)):
            raise NotFinite
        if least < low or most > high:
            clipped += int(np.count_nonzero((band < low) | (band > high)))
            np.clip(band, low, high, out=band)
        out[start : start + rows] = band
    return clipped


def _range(stored: np.dtype[Any], work: np.dtype[Any]) -> tuple[Any, Any]:
    """The range of the stored type, in working values that are sure to lie inside it."""
    if stored.kind == "f":
        largest = min(float(np.finfo(stored).max), float(np.finfo(work).max))
        return work.type(-largest), work.type(largest)
    limits = np.iinfo(stored)
    high = work.type(limits.max)
    return work.type(limits.min), high if int(high) <= limits.max else np.nextafter(high, 0)


def avoid_nodata(pixels: Array, nodata: float | None) -> None:
    """Move measurements that landed on the nodata value to the next value of their type."""
    value = finite_nodata(nodata, pixels.dtype)
    if value is None or not (hits := pixels == value).any():
        return
    if pixels.dtype.kind != "f":
        pixels[hits] = value - 1 if value == np.iinfo(pixels.dtype).max else value + 1
    elif value == 0:
        pixels[hits] = _beside_zero(pixels)
    else:  # GDAL takes values within a few roundings of nodata for nodata.
        pixels[hits] = value * (1 - 8 * np.finfo(np.float32).eps)


def _beside_zero(pixels: Array) -> float:
    """Far enough from zero for QGIS, unless the image's units are so small that it would show."""
    least = float(np.finfo(pixels.dtype).tiny)  # Some readers flush a subnormal number to zero.
    largest = float(np.fmax.reduce(np.abs(pixels), axis=None))
    return least if 0 < largest < 1e6 * BESIDE_ZERO else max(least, BESIDE_ZERO)


def store_mean(
    pixels: Array,
    valid: Array | None,
    average: Callable[[Array], Array],
    nodata: float | None,
    blank: Array | float,
    out: Array,
) -> None:
    """Shrink an image into `out` with `average`, counting valid pixels only.

    Where no valid pixel contributes, `out` gets `blank`.
    """
    if valid is None:
        store(average(pixels), out)
        avoid_nodata(out, nodata)
        return
    share = average(valid)
    empty = share == 0
    store(average(np.where(valid, pixels, 0)) / (share + empty), out)
    avoid_nodata(out, nodata)
    np.copyto(out, blank, where=empty)
