"""Which pixels are measurements: those that are finite, not nodata, not masked, not transparent."""

from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.formats.common.metadata import ImageInfo, as_pixel


def alpha_channels(info: ImageInfo) -> list[int]:
    return [index for index, channel in enumerate(info.channels) if channel.is_alpha]


def finite_nodata(nodata: float | None, dtype: np.dtype[Any]) -> Any:
    """The nodata value as a scalar of `dtype`. None if no finite pixel can equal it."""
    value = as_pixel(nodata, dtype)
    return dtype.type(value) if value is not None and np.isfinite(float(value)) else None


def valid_mask(pixels: Array, nodata: float | None, *masks: Array | None) -> Array | None:
    """True where a pixel is finite, not nodata, and True in every mask. None if all are."""
    tests = [mask for mask in masks if mask is not None]
    if pixels.dtype.kind == "f":
        tests.append(np.isfinite(pixels))
    if (value := finite_nodata(nodata, pixels.dtype)) is not None:
        tests.append(pixels != value)
    valid = None
    for test in tests:
        if not test.all():
            valid = test if valid is None else valid & test
    return valid
