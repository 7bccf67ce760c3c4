"""A zarr array whose chunks we encode ourselves: see docs/performance.md for what that saves."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tilerestore.core.windows import (
    Shape,
    Window,
    cells,
    clip,
    contains,
    intersect,
    shape_of,
    whole,
    within,
)
from tilerestore.storage import checksums, codecs
from tilerestore.storage.documents import write_node
from tilerestore.storage.locations import Location

_ABSENT = 2**64 - 1
"""The offset and length, in a shard's index, of a chunk that is not stored."""
_CHECKSUM_BYTES = 4
_WRITING_THREADS = 16


@dataclass(frozen=True)
class ChunkedArray:
    """Any thread or process may write, as long as each file (shard, or else chunk) has one writer.

    It is read back from these fields alone. What was never written reads as `fill`.
    """

    location: Location
    shape: Shape
    dtype: DTypeLike
    chunk: Shape
    shard: Shape | None = None
    fill: float = 0
    compression: str = codecs.DEFAULT_COMPRESSION
    zarr_format: int = 3

    def __post_init__(self) -> None:
        if self.shard and self.zarr_format != 3:
            raise ValueError("Only zarr format 3 has shards.")
        if any(outer % inner for outer, inner in zip(self._file_shape, self.chunk, strict=True)):
            raise ValueError(f"Shard {self.shard} is not a multiple of chunk {self.chunk}.")

    def write(self, window: Window, data: NDArray[Any]) -> None:
        """Store a window. It must cover whole files, except where the array ends."""
        if data.shape != shape_of(window) or not np.can_cast(data.dtype, self._type, "safe"):
            raise ValueError(f"{data.shape} {data.dtype} does not fit {window} of {self._type}.")
        files = list(cells(window, self._file_shape))
        if clip(window, self.shape) != tuple(window) or not all(
            contains(window, clip(extent, self.shape)) for _, extent in files
        ):
            raise ValueError(f"{window} is not made of whole blocks of {self._file_shape}.")
        buffer = np.empty(self.chunk, self._type)
        for index, extent in files:
            chunks = [
                self._encode(data[within(clip(part, self.shape), window)], buffer)
                for _, part in cells(extent, self.chunk)
            ]
            if not any(chunks):
                self._file(index).remove()
            else:
                checksums.write(self._file(index), _join_shard(chunks) if self.shard else chunks[0])

    def read(self, window: Window) -> NDArray[Any]:
        """The pixels of any window inside the array."""
        pixels = np.empty(shape_of(window), self._type)
        for index, extent in cells(window, self._file_shape):
            for part, data in self._stored_chunks(self._file(index), extent, window):
                common = intersect(part, window)
                pixels[within(common, window)] = (
                    self._decode(data, index)[within(common, part)] if data else self.fill
                )
        return pixels

    def stored(self, index: Shape) -> bytes:
        """The bytes of one file; none if it holds only the fill value."""
        return _read_if_there(self._file(index), 0)

    def write_metadata(
        self,
        dimensions: Sequence[str] | None = None,
        attributes: Mapping[str, Any] | None = None,
        *,
        declare_fill: bool = True,
    ) -> None:
        """Describe the array, so that other software can read it.

        Format 2 can leave a fill value of 0 undeclared, lest a reader take it for nodata. An
        absent chunk then has no meaning, so the blank ones are stored.
        """
        attributes = dict(attributes or {})
        array = self._describe_v3() if self.zarr_format == 3 else self._describe_v2()
        if self.zarr_format == 2 and not declare_fill:
            array["fill_value"] = None
            self._store_blank_chunks()
        if dimensions is not None and self.zarr_format == 3:
            array["dimension_names"] = list(dimensions)
        elif dimensions is not None:
            attributes["_ARRAY_DIMENSIONS"] = list(dimensions)  # as xarray and GDAL read them
        write_node(self.location, self.zarr_format, attributes, array)

    def _store_blank_chunks(self) -> None:
        stored = set(self.location.walk())
        blank = self._compress(np.full(self.chunk, self.fill, self._type))
        indices = (index for index, _ in cells(whole(self.shape), self.chunk))
        absent = (i for i in indices if ("/".join(map(str, i)) or "0") not in stored)
        with ThreadPoolExecutor(_WRITING_THREADS) as pool:
            while batch := list(itertools.islice(absent, 64 * _WRITING_THREADS)):
                list(pool.map(lambda index: self._file(index).write(blank), batch))

    @property
    def _type(self) -> np.dtype[Any]:
        return np.dtype(self.dtype).newbyteorder("<")

    @property
    def _file_shape(self) -> Shape:
        return self.shard or self.chunk

    def _file(self, index: Shape) -> Location:
        key = "/".join(map(str, index)) or "0"
        return self.location / (f"c/{key}" if self.zarr_format == 3 else key)

    def _encode(self, pixels: NDArray[Any], buffer: NDArray[Any]) -> bytes:
        """A chunk's bytes, or none if it holds only the fill value."""
        if pixels.size == 0:
            return b""
        if pixels.shape != buffer.shape:
            buffer[...] = self.fill
            buffer[tuple(slice(n) for n in pixels.shape)] = pixels
        elif pixels.flags.c_contiguous and pixels.dtype == buffer.dtype:
            buffer = pixels
        else:
            buffer[...] = pixels
        bits = buffer.reshape(-1).view(f"u{buffer.itemsize}")  # NaN equals itself, -0 is not 0
        fill = np.array(self.fill, buffer.dtype).view(bits.dtype)
        if bits[0] == fill and (bits == fill).all():
            return b""
        return self._compress(buffer)

    def _compress(self, chunk: NDArray[Any]) -> bytes:
        return codecs.encode(chunk.reshape(-1).view(f"u{chunk.itemsize}"), self.compression)

    def _decompress(self, data: Any) -> NDArray[Any]:
        return np.frombuffer(codecs.decode(data, self.compression), self._type)

    def _decode(self, data: Any, index: Shape) -> NDArray[Any]:
        try:
            return self._decompress(data).reshape(self.chunk)
        except (RuntimeError, ValueError) as error:
            raise OSError(f"{self._file(index)} is damaged: {error}") from error

    def _stored_chunks(
        self, file: Location, extent: Window, window: Window
    ) -> Iterator[tuple[Window, Any]]:
        """Extent and bytes (none, if not stored) of each chunk of a file that a window touches."""
        if not self.shard:
            yield extent, _read_if_there(file, 0)
            return
        grid = tuple(outer // inner for outer, inner in zip(self.shard, self.chunk, strict=True))
        table = _read_index(file, grid)
        run: list[tuple[Window, int, int]] = []
        for index, part in cells(intersect(extent, window), self.chunk):
            start, length = table[tuple(i % n for i, n in zip(index, grid, strict=True))].tolist()
            if length == _ABSENT:
                yield part, b""
                continue
            if run and run[-1][2] != start:
                yield from _read_run(file, run)
                run = []
            run.append((part, start, start + length))
        if run:
            yield from _read_run(file, run)

    def _describe_v2(self) -> dict[str, Any]:
        return {
            "shape": self.shape,
            "chunks": self.chunk,
            "dtype": self._type.str,
            "compressor": codecs.v2_compressor(self.compression),
            "fill_value": self._type.type(self.fill),
            "order": "C",
            "filters": None,
            "dimension_separator": "/",
        }

    def _describe_v3(self) -> dict[str, Any]:
        chain = codecs.v3_codecs(self.compression, self._type.itemsize)
        if self.shard:
            sharding = {
                "chunk_shape": self.chunk,
                "codecs": chain,
                "index_codecs": [chain[0], {"name": "crc32c"}],
                "index_location": "end",
            }
            chain = [{"name": "sharding_indexed", "configuration": sharding}]
        return {
            "shape": self.shape,
            "data_type": self._type.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self._file_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": self._type.type(self.fill),
            "codecs": chain,
        }


def _join_shard(chunks: list[bytes]) -> bytes:
    lengths = np.array([len(chunk) for chunk in chunks], "<u8")
    table = np.stack([np.cumsum(lengths) - lengths, lengths], axis=1).astype("<u8")
    table[lengths == 0] = _ABSENT
    index = table.tobytes()
    return b"".join([*chunks, index, codecs.crc32c(index)])


def _read_if_there(file: Location, start: int) -> bytes:
    try:
        data = file.read(start)
    except FileNotFoundError:
        return b""
    if not data:
        raise OSError(f"{file} is damaged: it is empty.")
    return data


def _read_index(file: Location, grid: Shape) -> NDArray[np.uint64]:
    """Offset and length of each chunk of a shard."""
    tail = _read_if_there(file, -(16 * math.prod(grid) + _CHECKSUM_BYTES))
    if not tail:
        return np.full((*grid, 2), _ABSENT, "<u8")
    index, checksum = tail[:-_CHECKSUM_BYTES], tail[-_CHECKSUM_BYTES:]
    if codecs.crc32c(index) != checksum:
        raise OSError(f"{file} is damaged: its index fails its checksum.")
    return np.frombuffer(index, "<u8").reshape(*grid, 2)


def _read_run(file: Location, run: list[tuple[Window, int, int]]) -> list[tuple[Window, Any]]:
    """Chunks that lie end to end, in one request."""
    first = run[0][1]
    data = memoryview(file.read(first, run[-1][2] - first))
    return [(part, data[start - first : stop - first]) for part, start, stop in run]
