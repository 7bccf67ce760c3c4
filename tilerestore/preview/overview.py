"""A small picture of a large image, from its own pyramid or from a bounded number of reads."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tilerestore.core.planes import Array, Patch
from tilerestore.core.windows import Shape, Window, shape_of
from tilerestore.formats.base import FileSource, Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.preview.layers import Layer
from tilerestore.preview.reading import read_cost, with_stored_channels
from tilerestore.preview.timing import in_order
from tilerestore.runtime.executors import Executor
from tilerestore.tiling.cache import holding

SIDE = 512
MAX_BYTES = 2**28
"""The most bytes to decode for an overview, which takes about a second."""
MIN_PIECE = 1024
"""The smallest side of one read, when the whole plane is read."""
SAMPLES_PER_CELL = 4
"""Along each axis. More would not make the picture visibly smoother."""
MAX_PLANES = 7


@dataclass(frozen=True)
class OverviewImage:
    area: Window
    pixels: Array
    """Layer, plane, y, x. NaN where nothing is valid."""
    planes: list[int]
    share: float
    """The share of each plane that was read."""

    @property
    def brightest(self) -> Array:
        return np.fmax.reduce(self.pixels, axis=1)


class Bins(NamedTuple):
    """How the pixels of one read are averaged along one axis."""

    samples: slice
    cells: Array
    firsts: Array
    """Each cell's first sample."""


@dataclass(frozen=True)
class _Axis:
    """Which spans of an axis are read, and the cell of the overview to which each pixel goes."""

    spans: list[slice]
    whole: slice
    cells: int
    sparse: bool

    @classmethod
    def of(cls, whole: slice, piece: int, count: int, cells: int) -> "_Axis":
        numbers = _pieces(whole, piece)
        sparse = count < len(numbers)
        chosen = [numbers[i] for i in spread(len(numbers), count)]
        spans = [slice(max(i * piece, whole.start), min(i * piece + piece, whole.stop))
                 for i in chosen]  # fmt: skip
        return cls(spans, whole, count if sparse else cells, sparse)

    def bins(self, number: int) -> Bins:
        span, length = self.spans[number], self.whole.stop - self.whole.start
        stride = max(min(length // self.cells, span.stop - span.start) // SAMPLES_PER_CELL, 1)
        if self.sparse:
            stride = max(stride // SAMPLES_PER_CELL, 1)
        places = np.arange(span.start + stride // 2, span.stop, stride) - self.whole.start
        cells = np.full(len(places), number) if self.sparse else places * self.cells // length
        return Bins(slice(stride // 2, None, stride), *np.unique(cells, return_index=True))

    @property
    def share(self) -> float:
        return sum(shape_of(tuple(self.spans))) / (self.whole.stop - self.whole.start)


class _Level:
    """A pyramid level with the full image's metadata, so that `--nodata` applies to it."""

    def __init__(self, level: Source, info: ImageInfo) -> None:
        self.info, self.block, self.read, self.read_mask = (
            info,
            level.block,
            level.read,
            level.read_mask,
        )


def spread(length: int, count: int) -> list[int]:
    """Up to `count` indices, each in the middle of an equal share of the length."""
    count = min(count, length)
    return [(2 * i + 1) * length // (2 * count) for i in range(count)]


def overview_of(
    source: FileSource, area: Window, layers: Sequence[Layer], executor: Executor, remote: bool
) -> OverviewImage:
    level, window = _smallest_level(source, area)
    reads = -(-len(layers) // level.block[1])
    plane_cost = reads * read_cost(level, (1, 1, 1, *shape_of(window)[3:]), remote)
    depth = shape_of(layers[0].part(area))[2]
    count = min(max(MAX_BYTES // 2 // plane_cost, 1), MAX_PLANES)
    planes = [area[2].start + z for z in spread(depth, count)]
    rows, columns = _axes(level, window, MAX_BYTES // reads // len(planes), remote)
    pieces = list(
        itertools.product(range(len(planes)), *map(range, map(len, (rows.spans, columns.spans))))
    )

    def summed(piece: Shape) -> tuple[Any, Array]:
        plane, row, column = piece
        z = planes[plane] * level.info.shape[2] // source.info.shape[2]
        part = (*window[:2], slice(z, z + 1), rows.spans[row], columns.spans[column])
        reader = holding(level, with_stored_channels(level, layers[0].part(part)))
        down, across = rows.bins(row), columns.bins(column)
        sums = [_sums(layer.read(reader, part), down, across) for layer in layers]
        return (..., plane, down.cells[:, None], across.cells), np.stack(sums, axis=1)

    totals = np.zeros((2, len(layers), len(planes), rows.cells, columns.cells))
    for place, sums in in_order(executor, summed, pieces):
        totals[place] += sums
    with np.errstate(invalid="ignore"):
        return OverviewImage(area, totals[0] / totals[1], planes, rows.share * columns.share)


def _smallest_level(source: FileSource, area: Window) -> tuple[Source, Window]:
    """The level of the image's own pyramid that suffices for an area, and the area in it."""
    shape = source.info.shape
    side = SIDE * max(shape[3:]) // max(shape_of(area)[3:])
    level = source.reduced(side)
    if level is None:
        return source, area
    scaled = (
        slice(s.start * new // old, -(-s.stop * new // old))
        for s, new, old in zip(area[3:], level.info.shape[3:], shape[3:], strict=True)
    )
    info = replace(source.info, shape=level.info.shape, has_mask=level.info.has_mask)
    return _Level(level, info), (*area[:3], *scaled)


def _pieces(whole: slice, piece: int) -> range:
    return range(whole.start // piece, -(-whole.stop // piece))


def _axes(source: Source, window: Window, budget: int, remote: bool) -> tuple[_Axis, _Axis]:
    """All of a plane if the budget allows, and otherwise a lattice of its blocks or rows."""
    lengths, block = shape_of(window)[3:], source.block[3:]
    cells = [max(n * min(SIDE, max(lengths)) // max(lengths), 1) for n in lengths]
    if read_cost(source, (1, 1, 1, *lengths), remote) <= budget:
        piece = [-(-MIN_PIECE // n) * n for n in block]
        counts = [len(_pieces(s, n)) for s, n in zip(window[3:], piece, strict=True)]
    else:
        piece = [block[0], block[1] if block[1] > 1 else source.info.shape[4]]
        reads = max(budget // read_cost(source, (1, 1, 1, *piece), remote), 1)
        most = list(map(min, map(len, map(_pieces, window[3:], piece)), cells))
        across = min(max(round(math.sqrt(reads * lengths[1] / lengths[0])), 1), most[1], reads)
        counts = [min(reads // across, most[0]), across]
    rows, columns = map(_Axis.of, window[3:], piece, counts, cells)
    return rows, columns


def _sums(patch: Patch, down: Bins, across: Bins) -> Array:
    """For each cell, the sum of its valid samples and their number."""
    taken = (0, down.samples, across.samples)
    pixels = patch.pixels[taken]
    valid = np.ones(pixels.shape, bool) if patch.valid is None else patch.valid[taken]
    both = np.stack([np.where(valid, pixels, 0), valid], dtype=float)
    return np.add.reduceat(np.add.reduceat(both, across.firsts, axis=2), down.firsts, axis=1)
