"""Overviews as GDAL places them: each covers exactly the ground of the full image.

Where a side is odd, a pixel of the overview is thus a little less than two pixels wide.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window, shape_of
from tilerestore.formats.base import Source
from tilerestore.formats.common.rounding import store_mean
from tilerestore.formats.common.validity import alpha_channels, valid_mask


class Overview:
    """A source half as large as another: the mean of the valid pixels, weighted by area."""

    block: Shape = (1, 1, 1, 1, 1)

    def __init__(self, parent: Source) -> None:
        self._parent = parent
        self._sides = parent.info.shape[3:]
        self.info = replace(
            parent.info, shape=(*parent.info.shape[:3], *(-(-n // 2) for n in self._sides))
        )
        self._alphas = alpha_channels(self.info)

    def read(self, window: Window) -> NDArray[Any]:
        below = self._below(window)
        pixels, mask = self._parent.read(below), self._parent.read_mask(below)
        covered = True if mask is None else mask[:, 0]
        channels = range(window[1].start, window[1].stop)
        for c in self._alphas:
            if c in channels:
                covered = covered & (pixels[:, channels.index(c)] > 0)
            else:
                alpha = self._parent.read((below[0], slice(c, c + 1), *below[2:]))
                covered = covered & (alpha[:, 0] > 0)
        planes = [
            self._alpha(plane, window) if c in self._alphas else self._mean(plane, covered, window)
            for c, plane in zip(channels, np.moveaxis(pixels, 1, 0), strict=True)
        ]
        return np.stack(planes, axis=1)

    def read_mask(self, window: Window) -> NDArray[Any] | None:
        mask = self._parent.read_mask(self._below(window))
        return None if mask is None else self._shrink(mask, window) > 0

    def _below(self, window: Window) -> Window:
        spans = zip(window[3:], self._sides, strict=True)
        return (
            *window[:3],
            *(slice(max(0, 2 * s.start - n % 2), min(n, 2 * s.stop)) for s, n in spans),
        )

    def _alpha(self, plane: NDArray[Any], window: Window) -> NDArray[Any]:
        """A pixel that is partly opaque must not round to transparent."""
        mean = self._shrink(plane, window)
        if plane.dtype.kind != "f":
            mean = np.maximum(np.rint(mean), mean > 0)
        return mean.astype(plane.dtype)

    def _mean(self, plane: NDArray[Any], covered: Any, window: Window) -> NDArray[Any]:
        nodata = self.info.nodata
        no_value = np.nan if plane.dtype.kind == "f" else 0
        blank = plane.dtype.type(no_value if nodata is None else nodata)
        valid = valid_mask(plane, nodata, np.broadcast_to(covered, plane.shape))
        mean = np.empty((*plane.shape[:2], *shape_of(window[3:])), plane.dtype)
        store_mean(plane, valid, lambda values: self._shrink(values, window), nodata, blank, mean)
        return mean

    def _shrink(self, values: NDArray[Any], window: Window) -> NDArray[Any]:
        values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
        for span, side in zip(window[3:], self._sides, strict=True):
            values = _halve_rows(values, span, side).swapaxes(-1, -2)
        return values


def _halve_rows(values: NDArray[Any], span: slice, side: int) -> NDArray[Any]:
    if side % 2 == 0:
        return 0.5 * values[..., ::2, :] + 0.5 * values[..., 1::2, :]
    # Of m rows, row j holds j / m of row 2j - 1, all of row 2j and 1 - (j + 1) / m of row 2j + 1.
    count = (side + 1) // 2
    ends = (int(span.start == 0), int(span.stop == count))
    if any(ends):
        values = np.pad(values, [*[(0, 0)] * (values.ndim - 2), ends, (0, 0)])
    j = np.arange(span.start, span.stop)[:, None]
    before, after = ((share / side).astype(values.dtype) for share in (j, count - 1 - j))
    middle = count / side * values[..., 1::2, :]
    with np.errstate(over="ignore"):  # the weights sum to 1 only to rounding
        mean = before * values[..., :-1:2, :] + middle + after * values[..., 2::2, :]
    largest = np.finfo(mean.dtype).max
    return np.clip(mean, -largest, largest, out=mean)
