"""Reading a box of one TIFF page, straight from its strips or tiles.

A page always has five axes: planar sample, depth, y, x and interleaved sample.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window, cells, intersect, shape_of, within
from tilerestore.errors import InputError, truncated
from tilerestore.formats.common.limits import check_shape
from tilerestore.formats.common.ranges import LARGEST_REQUEST, Ranges
from tilerestore.formats.common.tiff_header import check_end
from tilerestore.storage.locations import Location

AnyPage = tifffile.TiffPage | tifffile.TiffFrame

MAX_SEGMENT_BYTES = 1 << 34
"""Of one compressed strip or tile, once decoded."""
BUFFER_BYTES = 1 << 20
"""Rows pass through a buffer that stays in the cache."""
SKIP_BYTES = 1 << 14
"""Where each row has more unwanted bytes than this, a call per row is faster than reading them."""


@dataclass(frozen=True)
class Page:
    location: Location
    shape: Shape
    segment: Shape
    dtype: np.dtype[Any]
    """In the file's byte order."""
    offsets: Sequence[int]
    counts: Sequence[int]
    decode: Callable[[bytes, int], NDArray[Any]] | None
    """None if the pixels are stored uncompressed."""

    @property
    def block(self) -> Shape:
        if self.decode is not None:
            return tuple(map(min, self.segment, self.shape))
        if self.location.path is None:  # a request for each row would be slower than whole rows
            return (1, 1, 1, min(self.segment[3], self.shape[3]), self.shape[4])
        return (1, 1, 1, 1, 1)

    def read_into(self, target: NDArray[Any], window: Window, fill: float) -> None:
        """Tiles or strips that a sparse file leaves out read as `fill`."""
        grid = _grid(self.shape, self.segment)
        parts = []
        for index, cell in cells(window, self.segment):
            number = ((index[0] * grid[1] + index[1]) * grid[2] + index[2]) * grid[3] + index[3]
            common = intersect(window, cell)
            piece = target[within(common, window)]
            if self.offsets[number] and self.counts[number]:
                parts.append((number, within(common, cell), piece))
            else:
                piece[...] = fill
        with Ranges(self.location) as file:
            if self.decode is None:
                for number, part, piece in parts:
                    self._read_rows(file, self.offsets[number], part[2:], piece[0, 0])
                return
            stored = file.read_each([(self.offsets[n], self.counts[n]) for n, _, _ in parts])
            for (number, part, piece), data in zip(parts, stored, strict=True):
                try:
                    piece[0] = self.decode(data, number)[part[1:]].reshape(piece.shape[1:])
                except (ValueError, RuntimeError, IndexError) as error:
                    evidence = f"strip or tile {number} cannot be decoded ({error})"
                    raise truncated(self.location, evidence) from error

    def _read_rows(self, file: Ranges, offset: int, part: Window, target: NDArray[Any]) -> None:
        rows, columns, samples = part
        width, depth = self.segment[3:]
        pixel = depth * self.dtype.itemsize
        is_local = self.location.path is not None
        by_row = is_local and (width - target.shape[1]) * pixel > SKIP_BYTES
        span = columns if by_row else slice(0, width)
        shape = shape_of((span, slice(0, depth)))
        offset += (rows.start * width + span.start) * pixel
        in_place = (
            target.shape[1:] == shape
            and target.dtype == self.dtype
            and (target[0] if by_row else target).flags.c_contiguous
        )
        batch = max(1, (BUFFER_BYTES if is_local else LARGEST_REQUEST) // (shape[0] * pixel))
        for first in range(0, len(target), batch):
            piece = target[first : first + batch]
            buffer = piece if in_place else np.empty((len(piece), *shape), self.dtype)
            for row, run in enumerate(buffer if by_row else [buffer], first):
                file.read_into(run, offset + row * width * pixel)
            if not in_place:
                piece[...] = buffer[:, within((columns,), (span,))[0], samples]


def load_page(page: AnyPage, location: Location) -> Page:
    """All that reading a page needs, checked against the size of its file."""
    key = page.keyframe
    assert key is not None
    shape, dtype = tuple(key.shaped), stored_dtype(key, location)
    check_shape(shape, location)
    if key.is_tiled:
        segment: Shape = (1, key.tiledepth, key.tilelength, key.tilewidth, shape[4])
    else:
        segment = (1, 1, min(key.rowsperstrip, shape[2]) or shape[2], *shape[3:])
    needed = math.prod(_grid(shape, segment))
    offsets, counts = page.dataoffsets[:needed], page.databytecounts[:needed]
    if min(len(offsets), len(counts)) < needed:
        raise truncated(
            location, f"a page lists {len(offsets):,} of its {needed:,} strips or tiles"
        )
    starts, sizes = np.array(offsets, np.uint64), np.array(counts, np.uint64)
    size = page.parent.filehandle.size
    if _is_plain(key, dtype) and segment[1] == 1:
        lengths = _raw_lengths(shape, segment, dtype)
        if np.all((sizes >= lengths) | (sizes == 0)):
            check_end(int(np.max(starts + np.minimum(sizes, lengths))), size, location)
            if not key.is_tiled and sizes.all() and np.all(np.diff(starts) == lengths[:-1]):
                return raw_page(location, shape, dtype, offsets[0])
            return Page(location, shape, segment, dtype, offsets, counts, None)
        if not key.is_tiled or np.any(sizes[_inner_tiles(shape, segment)] % lengths[0]):
            raise truncated(location, "its strips or tiles are too short for the image it claims")
    check_end(max(int(starts.max()), int(sizes.max()), int((starts + sizes).max())), size, location)
    if math.prod(segment) * dtype.itemsize > MAX_SEGMENT_BYTES:
        raise truncated(
            location, f"it claims a strip or tile over the limit of {MAX_SEGMENT_BYTES >> 30} GiB"
        )
    return Page(location, shape, segment, dtype, offsets, counts, _decoder(page, key, location))


def raw_page(location: Location, shape: Shape, dtype: np.dtype[Any], offset: int) -> Page:
    """A page whose pixels lie end to end from `offset`."""
    planes, length = shape[0] * shape[1], math.prod(shape[2:]) * dtype.itemsize
    offsets = range(offset, offset + planes * length, length)
    return Page(location, shape, (1, 1, *shape[2:]), dtype, offsets, [length] * planes, None)


def stored_dtype(key: tifffile.TiffPage, location: Location) -> np.dtype[Any]:
    if key.dtype is None:
        raise InputError(
            f"{location} has pixels of {key.bitspersample} bits in sample format "
            f"{int(key.sampleformat)}, which cannot be read. Convert it to 8, 16, 32 or 64 bits."
        )
    return key.dtype.newbyteorder(key.parent.byteorder)


def codec_name(key: tifffile.TiffPage) -> str:
    names = {code.value: code.name for code in tifffile.COMPRESSION}
    return names.get(key.compression, f"codec {key.compression}").lower().removeprefix("adobe_")


def _grid(shape: Shape, segment: Shape) -> Shape:
    return tuple(-(-n // side) for n, side in zip(shape, segment, strict=True))


def _is_plain(key: tifffile.TiffPage, dtype: np.dtype[Any]) -> bool:
    coding = (key.compression, key.predictor, key.fillorder, key.bitspersample)
    return coding == (1, 1, 1, 8 * dtype.itemsize)


def _raw_lengths(shape: Shape, segment: Shape, dtype: np.dtype[Any]) -> NDArray[np.uint64]:
    """The bytes that each segment needs: those at the bottom may stop with the image."""
    grid, height = _grid(shape, segment), segment[2]
    rows = np.minimum(height, shape[2] - height * np.arange(grid[2])).astype(np.uint64)
    row_bytes = np.uint64(math.prod(segment[3:]) * dtype.itemsize)
    return np.broadcast_to(rows[:, None] * row_bytes, grid[:4]).ravel()


def _inner_tiles(shape: Shape, segment: Shape) -> NDArray[np.bool_]:
    """Some writers crop the tiles at the edge, which the decoder understands, but no others."""
    inner = np.zeros(_grid(shape, segment)[:4], bool)
    inner[:, :, : shape[2] // segment[2], : shape[3] // segment[3]] = True
    return inner.ravel()


def _decoder(
    page: AnyPage, key: tifffile.TiffPage, location: Location
) -> Callable[[bytes, int], NDArray[Any]]:
    if key.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError(
            f"{location} is compressed with {codec_name(key)}, which cannot be decoded. "
            "Save it again with Deflate, LZW or no compression."
        )
    decode, tables, header = key.decode, page.jpegtables, key.jpegheader

    def decode_segment(data: bytes, number: int) -> NDArray[Any]:
        return np.asarray(decode(data, number, jpegtables=tables, jpegheader=header)[0])

    def decode_plane(data: bytes, _: int) -> NDArray[Any]:
        """tifffile would tell the codec that the one sample is red, green and blue."""
        return np.asarray(imagecodecs.jpeg_decode(data, tables=tables))[None, ..., None]

    is_planar_jpeg = key.compression == tifffile.COMPRESSION.JPEG and key.shaped[0] > 1
    return decode_plane if is_planar_jpeg else decode_segment
