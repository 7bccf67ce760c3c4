"""The encoded tiles of a TIFF page: copied from where a job stored them, or made on all cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window, cells, clip, origin_of, whole
from tilerestore.formats.base import Source
from tilerestore.formats.common.axes import pixel_layout
from tilerestore.formats.export.coding import Coding
from tilerestore.formats.zarr.pyramid import StoredLevel
from tilerestore.storage.chunks import ChunkedArray

TILE = 512
MASK_CODING = Coding("deflate")
_BLOSC = b"\x02"
"""Begins the chunks of a job that version 1 started. No tile that we encode begins so."""
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True, kw_only=True)
class TileArray(ChunkedArray):
    """Its chunks are TIFF tiles of one sample, so that the export need only join them."""

    coding: Coding

    @property
    def tile(self) -> Shape:
        return tile_for(self.chunk[-2:])

    def tile_bytes(self, start: Shape) -> bytes | None:
        """The tile whose first pixel is at `start`, if it is stored as one."""
        data = self.stored(tuple(i // n for i, n in zip(start, self.chunk, strict=True)))
        return data if data and not data.startswith(_BLOSC) else None

    def _compress(self, chunk: NDArray[Any]) -> bytes:
        return self.coding.encode(chunk.reshape(*self.chunk[-2:], 1), self.tile)

    def _decompress(self, data: Any) -> NDArray[Any]:
        if data[:1] == _BLOSC:
            return super()._decompress(data)
        height, width = self.chunk[-2:]
        return self.coding.decode(data, self.tile, np.dtype(self.dtype))[:height, :width]


class Threads:
    """Runs a function on all cores, and gives its results in order."""

    def __init__(self) -> None:
        from dask.system import CPU_COUNT  # Knows of affinity and of containers' quotas.

        self._pool, self._ahead = ThreadPoolExecutor(CPU_COUNT), 4 * CPU_COUNT

    def map(self, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
        """Unlike a pool's own, it holds only a few results at a time."""
        pending: deque[Future[_Result]] = deque()
        for item in items:
            pending.append(self._pool.submit(work, item))
            if len(pending) > self._ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def tile_for(sides: Shape) -> Shape:
    return tuple(min(TILE, -(-n // 16) * 16) for n in sides)  # TIFF wants multiples of 16


def tile_of(source: Source) -> Shape:
    array = _tile_array(source)
    return array.tile if array else tile_for(source.info.shape[3:])


def windows(source: Source, tile: Shape, t: int, channels: slice, z: int) -> Iterator[Window]:
    """The tiles of one plane, row by row."""
    sides = source.info.shape[3:]
    for _, cell in cells(whole(sides), tile):
        yield (slice(t, t + 1), channels, slice(z, z + 1), *clip(cell, sides))


def pixel_encoder(source: Source, coding: Coding, tile: Shape) -> Callable[[Window], bytes]:
    return partial(_pixel_tile, source, coding, tile)


def mask_encoder(source: Source, tile: Shape) -> Callable[[Window], bytes]:
    def encode(window: Window) -> bytes:
        mask = source.read_mask(window)
        assert mask is not None
        return MASK_CODING.encode(mask[0, 0, 0, ..., None].astype(bool, copy=False), tile)

    return encode


def _tile_array(source: Source) -> TileArray | None:
    is_tiled = isinstance(source, StoredLevel) and isinstance(source.pixels, TileArray)
    return source.pixels if is_tiled else None  # type: ignore[attr-defined]


def _pixel_tile(source: Source, coding: Coding, tile: Shape, window: Window) -> bytes:
    array = _tile_array(source)
    start = pixel_layout(source.info).pick(origin_of(window))
    if array and array.tile == tile and (data := array.tile_bytes(start)):
        return data
    planes = source.read(window)[0, :, 0]
    pixels = planes[0, ..., None] if len(planes) == 1 else np.stack(list(planes), axis=-1)
    return coding.encode(pixels, tile)
