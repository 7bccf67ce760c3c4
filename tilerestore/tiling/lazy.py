"""The tiles of a Dask array as a lazy Dask array: one task a tile, two if they are blended."""

import bisect
import itertools
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window, clip, grow, intersect, shape_of, within
from tilerestore.formats.common.axes import SKIPPED, Layout
from tilerestore.formats.common.metadata import AXES, ImageInfo, snap_to_nodata
from tilerestore.runtime.executors import one_blas_thread
from tilerestore.tiling.grid import Grid
from tilerestore.tiling.restoration import Restoration


@dataclass(frozen=True)
class _Chunks:
    """An image source made of the chunks that one task was given."""

    info: ImageInfo
    extents: Sequence[Window] = ()
    chunks: Sequence[Array] = ()
    block = (1, 1, 1, 1, 1)

    def read(self, window: Window) -> Array:
        pixels = np.empty(shape_of(window), self.info.dtype)
        filled = 0
        for extent, chunk in zip(self.extents, self.chunks, strict=True):
            common = intersect(extent, window)
            if 0 not in shape_of(common):
                pixels[within(common, window)] = part = chunk[within(common, extent)]
                filled += part.size
        if filled != pixels.size:
            raise RuntimeError(f"A method read {window}, which is beyond its declared context.")
        return snap_to_nodata(pixels, self.info.nodata)

    def read_mask(self, window: Window) -> None:
        return None


@dataclass(frozen=True)
class _Tiles:
    """All that the tasks share. A task itself holds only its number and the keys that it needs."""

    restoration: Restoration
    region: Window
    layout: Layout
    """Of the array, its chunks and the result."""
    edges: Sequence[Sequence[int]]
    """Where the array's chunks begin and end along t, c, z, y and x."""

    @property
    def restored(self) -> Grid:
        return self.restoration.grid(self.region)

    @property
    def kept(self) -> Grid:
        return Grid(self.restoration.info.shape, self.restoration.plan.tile, self.region)

    def with_context(self, tile: Window) -> Window:
        model = self.restoration.model
        context = (0,) * (5 - model.ndim) + model.context
        return grow(grow(tile, self.restoration.plan.overlap), context)

    def neighbours(self, window: Window) -> Iterator[Shape]:
        return itertools.product(*self.restoration.grid(window).spans)

    def chunks_under(self, window: Window) -> Iterator[Shape]:
        info = self.restoration.info
        if any(channel.is_alpha for channel in info.channels):
            window = (window[0], slice(0, info.shape[1]), *window[2:])
        spans = (
            range(bisect.bisect_right(axis, s.start) - 1, bisect.bisect_left(axis, s.stop))
            for s, axis in zip(clip(window, info.shape), self.edges, strict=True)
        )
        return itertools.product(*spans)

    def fed(self, window: Window, chunks: Sequence[Array]) -> Restoration:
        """The restoration, reading from the chunks under a window."""
        extents = [
            tuple(slice(axis[i], axis[i + 1]) for i, axis in zip(index, self.edges, strict=True))
            for index in self.chunks_under(window)
        ]
        arrays = [self.layout.to_tczyx(chunk) for chunk in chunks]
        return replace(self.restoration, source=_Chunks(self.restoration.info, extents, arrays))


def _restore(tiles: _Tiles, number: int, chunks: Sequence[Array]) -> Array:
    tile = tiles.kept[number]
    with one_blas_thread():
        block, _ = tiles.fed(tiles.with_context(tile), chunks).restore(tile, tiles.region)
    return tiles.layout.from_tczyx(block.pixels)


def _restore_overlapping(tiles: _Tiles, number: int, chunks: Sequence[Array]) -> Array:
    tile = tiles.restored[number]
    with one_blas_thread():
        return tiles.fed(tiles.with_context(tile), chunks).restore_unrounded(tile)


def _blend(tiles: _Tiles, number: int, chunks: Sequence[Array], around: list[Array]) -> Array:
    window = intersect(tiles.kept[number], tiles.region)
    placed = dict(zip(tiles.neighbours(window), around, strict=True))
    block, _ = tiles.fed(window, chunks).assemble(window, lambda place, part: placed[place][part])
    return tiles.layout.from_tczyx(block.pixels)


def lazy_result(
    restoration: Restoration, array: da.Array, layout: Layout, region: Window
) -> da.Array:
    """The result has the array's own axes, since reshaping would add tasks for every chunk."""
    if len(set(layout.letters)) < len(layout.letters) or SKIPPED in layout.letters:
        plain = Layout(AXES, layout.shape)
        return layout.from_tczyx(lazy_result(restoration, layout.to_tczyx(array), plain, region))
    name = f"restore-{uuid.uuid4().hex}"
    shared, plan = f"model-{name}", restoration.plan
    sizes = dict(zip(layout.letters, array.chunks, strict=True))
    edges = [(0, *itertools.accumulate(sizes.get(axis, (1,)))) for axis in AXES]
    tiles = _Tiles(replace(restoration, source=_Chunks(restoration.info)), region, layout, edges)
    graph: dict[Any, Any] = {shared: tiles}

    # Neighbouring tasks name the same keys. The caches keep one copy of each.
    chunk_key = cache(lambda index: (array.name, *layout.pick(index)))
    overlap_key = cache(lambda place, prefix=f"overlap-{name}": (prefix, *place))

    def inputs(window: Window) -> list[Any]:
        return [chunk_key(index) for index in tiles.chunks_under(window)]

    kept, restored = tiles.kept, tiles.restored
    for number, tile in enumerate(restored if any(plan.overlap) else ()):
        task = (_restore_overlapping, shared, number, inputs(tiles.with_context(tile)))
        graph[overlap_key(restored.position(number))] = task
    for number, tile in enumerate(kept):
        place = [i - span.start for i, span in zip(kept.position(number), kept.spans, strict=True)]
        key = (name, *layout.pick(place))
        if any(plan.overlap):
            window = intersect(tile, region)
            around = [overlap_key(place) for place in tiles.neighbours(window)]
            graph[key] = (_blend, shared, number, inputs(window), around)
        else:
            graph[key] = (_restore, shared, number, inputs(tiles.with_context(tile)))
    chunks = [
        tuple(min((i + 1) * n, s.stop) - max(i * n, s.start) for i in span)
        for span, n, s in zip(kept.spans, plan.tile, region, strict=True)
    ]
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[array])  # type: ignore[list-item]
    meta = np.empty((0,) * array.ndim, restoration.dtype)
    return da.Array(layers, name, layout.pick(chunks), meta=meta)
