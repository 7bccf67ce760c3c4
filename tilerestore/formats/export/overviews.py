"""Overviews as GDAL places them: each covers exactly the ground of the full image.

Where a side is odd, a pixel of the overview is thus a little less than two pixels wide.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window
from tilerestore.formats.base import Source


class Overview:
    """A source half as large as another: the mean of the valid pixels, weighted by area."""

    block: Shape = (1, 1, 1, 1, 1)

    def __init__(self, parent: Source) -> None:
        self._parent = parent
        self._sides = parent.info.shape[3:]
        self.info = replace(
            parent.info, shape=(*parent.info.shape[:3], *(-(-n // 2) for n in self._sides))
        )
        self._alphas = [c for c, channel in enumerate(self.info.channels) if channel.is_alpha]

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
        """What is partly there stays visible."""
        mean = self._shrink(plane, window)
        if plane.dtype.kind != "f":
            mean = np.maximum(np.rint(mean), mean > 0)
        return mean.astype(plane.dtype)

    def _mean(self, plane: NDArray[Any], covered: Any, window: Window) -> NDArray[Any]:
        nodata, is_float = self.info.nodata, plane.dtype.kind == "f"
        valid = np.isfinite(plane) & covered
        if nodata is not None:
            valid &= plane != plane.dtype.type(nodata)
        if valid.all():
            mean, empty = self._shrink(plane, window), np.False_
        else:
            share = self._shrink(valid, window)
            empty = share == 0
            mean = self._shrink(np.where(valid, plane, 0), window) / (share + empty)
        result = (mean if is_float else np.rint(mean)).astype(plane.dtype)
        if nodata is None:
            np.copyto(result, np.nan if is_float else 0, where=empty)
            return result
        # A mean that equals nodata has valid pixels above it, so there is room for a step up.
        step = max(abs(nodata) * 1e-6, np.finfo(plane.dtype).tiny) if is_float else 1
        hits = (result == plane.dtype.type(nodata)) & ~empty
        result[hits] += plane.dtype.type(step)
        np.copyto(result, plane.dtype.type(nodata), where=empty)
        return result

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
    return before * values[..., :-1:2, :] + middle + after * values[..., 2::2, :]
