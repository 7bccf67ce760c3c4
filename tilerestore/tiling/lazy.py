"""The tiles of a Dask array as a lazy Dask array: one task a tile, two if they are blended."""

import bisect
import itertools
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window, clip, grow, intersect, shape_of, within
from tilerestore.formats.common.metadata import ImageInfo, snap_to_nodata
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
class _Task:
    window: Window
    region: Window
    extents: Sequence[Window]
    neighbours: Sequence[Shape] = ()

    def _fed(self, restoration: Restoration, chunks: Sequence[Array]) -> Restoration:
        return replace(restoration, source=_Chunks(restoration.info, self.extents, chunks))

    def restore(self, restoration: Restoration, chunks: Sequence[Array]) -> Array:
        with one_blas_thread():
            return self._fed(restoration, chunks).restore(self.window, self.region)[0].pixels

    def overlap(self, restoration: Restoration, chunks: Sequence[Array]) -> Array:
        with one_blas_thread():
            return self._fed(restoration, chunks).restore_unrounded(self.window)

    def blend(self, restoration: Restoration, chunks: Sequence[Array], tiles: list[Array]) -> Array:
        placed = dict(zip(self.neighbours, tiles, strict=True))
        fed = self._fed(restoration, chunks)
        return fed.assemble(self.window, lambda place, part: placed[place][part])[0].pixels


def lazy_result(restoration: Restoration, array: da.Array, region: Window) -> da.Array:
    name = f"restore-{uuid.uuid4().hex}"
    shared, overlapping = f"model-{name}", f"overlap-{name}"
    info, plan = restoration.info, restoration.plan
    context = (0,) * (5 - restoration.model.ndim) + restoration.model.context
    edges = [(0, *itertools.accumulate(sizes)) for sizes in array.chunks]
    graph: dict[Any, Any] = {shared: replace(restoration, source=_Chunks(info))}

    def inputs(window: Window) -> tuple[list[Window], list[Any]]:
        if any(channel.is_alpha for channel in info.channels):
            window = (window[0], slice(0, info.shape[1]), *window[2:])
        found = dict(_chunks_under(clip(window, info.shape), edges))
        return list(found.values()), [(array.name, *index) for index in found]

    if any(plan.overlap):
        tiles = restoration.grid(region)
        for number, tile in enumerate(tiles):
            extents, keys = inputs(grow(grow(tile, plan.overlap), context))
            task = _Task(tile, region, extents)
            graph[overlapping, *tiles.position(number)] = (task.overlap, shared, keys)
    kept = Grid(info.shape, plan.tile, region)
    for number, tile in enumerate(kept):
        key = (
            name,
            *(i - span.start for i, span in zip(kept.position(number), kept.spans, strict=True)),
        )
        if any(plan.overlap):
            window = intersect(tile, region)
            around = list(itertools.product(*restoration.grid(window).spans))
            extents, keys = inputs(window)
            task = _Task(window, region, extents, around)
            graph[key] = (task.blend, shared, keys, [(overlapping, *place) for place in around])
        else:
            extents, keys = inputs(grow(tile, context))
            graph[key] = (_Task(tile, region, extents).restore, shared, keys)
    chunks = tuple(
        tuple(min((i + 1) * n, s.stop) - max(i * n, s.start) for i in span)
        for span, n, s in zip(kept.spans, plan.tile, region, strict=True)
    )
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[array])  # type: ignore[list-item]
    return da.Array(layers, name, chunks, meta=np.empty((0,) * 5, restoration.dtype))


def _chunks_under(window: Window, edges: Sequence[Sequence[int]]) -> Iterator[tuple[Shape, Window]]:
    spans = (
        range(bisect.bisect_right(axis, s.start) - 1, bisect.bisect_left(axis, s.stop))
        for s, axis in zip(window, edges, strict=True)
    )
    for index in itertools.product(*spans):
        yield (
            index,
            tuple(slice(axis[i], axis[i + 1]) for i, axis in zip(index, edges, strict=True)),
        )
