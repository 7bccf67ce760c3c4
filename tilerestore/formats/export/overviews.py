"""Overviews as GDAL places them: each covers exactly the ground of the full image.

Where a side is odd, a pixel of the overview is thus a little less than two pixels wide.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window, cells, clip, shape_of, whole
from tilerestore.formats.base import Level, Source
from tilerestore.formats.common.metadata import at_level
from tilerestore.formats.common.rounding import store_mean
from tilerestore.formats.common.validity import alpha_channels, valid_mask
from tilerestore.formats.export.tiles import TILE, Threads
from tilerestore.formats.zarr.pyramid import Pyramid
from tilerestore.storage.locations import Location

_TASK = (1, 1, 1, 2 * TILE, 2 * TILE)
_BAND = 128
"""Rows that are averaged at a time: few enough to stay in the CPU's cache."""


def store_overviews(source: Source, count: int, folder: Location, threads: Threads) -> list[Source]:
    """Each is made from the one before, and kept in `folder`."""
    shapes = [at_level(source.info, level).shape for level in range(count + 1)]
    levels = tuple(Level(shape, tuple(map(min, shape, (1, 1, 1, TILE, TILE)))) for shape in shapes)
    pyramid, stored = Pyramid(folder, source.info, levels), [source]

    def store(level: int, overview: Overview, window: Window) -> None:
        mask = None if window[1].start else overview.read_mask(window)
        pyramid.write(level, window, overview.read(window), mask)

    for level, shape in enumerate(shapes[1:], 1):
        windows = (clip(cell, shape) for _, cell in cells(whole(shape), _TASK))
        for _ in threads.map(partial(store, level, Overview(stored[-1])), windows):
            pass
        stored.append(pyramid.read_back(level))
    return stored[1:]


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
        valid = valid_mask(plane, nodata, None if covered is True else covered)
        mean = np.empty((*plane.shape[:2], *shape_of(window[3:])), plane.dtype)
        top = self._below(window)[3].start
        for start in range(window[3].start, window[3].stop, _BAND):
            band = (*window[:3], slice(start, min(start + _BAND, window[3].stop)), window[4])
            below = self._below(band)[3]
            rows = np.s_[..., below.start - top : below.stop - top, :]
            target = mean[..., start - window[3].start :, :][..., :_BAND, :]
            known = None if valid is None else valid[rows]
            store_mean(
                plane[rows], known, partial(self._shrink, window=band), nodata, blank, target
            )
        return mean

    def _shrink(self, values: NDArray[Any], window: Window) -> NDArray[Any]:
        work = np.promote_types(values.dtype, np.float32)
        rows = _halve(values, -2, window[3], self._sides[0], work)
        mean = _halve(rows, -1, window[4], self._sides[1], work)
        if values.dtype.kind == "f":  # the weights sum to 1 only to rounding
            np.clip(mean, -np.finfo(work).max, np.finfo(work).max, out=mean)
        return mean


def _halve(
    values: NDArray[Any], axis: int, span: slice, side: int, work: np.dtype[Any]
) -> NDArray[Any]:
    """The rows (axis -2) or columns (-1) `span` of the overview of an axis that is `side` long."""

    def part(start: int | None, stop: int | None = None, step: int | None = None) -> Any:
        return (..., slice(start, stop, step), *[slice(None)] * (-1 - axis))

    if side % 2 == 0:
        mean = np.multiply(values[part(0, None, 2)], 0.5, dtype=work)
        mean += np.multiply(values[part(1, None, 2)], 0.5, dtype=work)
        return mean
    # Of m rows, row j holds j / m of row 2j - 1, all of row 2j and 1 - (j + 1) / m of row 2j + 1.
    count, first = (side + 1) // 2, int(span.start > 0)
    j = np.arange(span.start, span.stop).reshape(-1, *[1] * (-1 - axis))
    before, after = ((share / side).astype(work) for share in (j, count - 1 - j))
    mean = np.multiply(values[part(first, None, 2)], count / side, dtype=work)
    earlier, later = values[part(1 - first, None, 2)], values[part(first + 1, None, 2)]
    inner = len(j) - 1 + first  # the image's first row has none before it, its last none after
    with np.errstate(over="ignore"):
        mean[part(1 - first)] += before[1 - first :] * earlier[part(0, inner)]
        mean[part(0, later.shape[axis])] += after[: later.shape[axis]] * later
    return mean
