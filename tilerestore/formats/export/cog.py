"""Cloud Optimized GeoTIFF: all directories first, then the tiles from the coarsest level up.

The note after the header, and the bytes around each tile, are those that GDAL looks for.
"""

import array
import contextlib
import itertools
import shutil
import struct
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import tifffile

from tilerestore.core.windows import Shape
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import DESCRIPTION
from tilerestore.formats.export import tiles, writer
from tilerestore.formats.export.gdal_tags import gdal_tags
from tilerestore.formats.export.overviews import store_overviews
from tilerestore.formats.export.paging import Paging
from tilerestore.storage.urls import locate

_LAYOUT = (
    "LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_NOTE = f"GDAL_STRUCTURAL_METADATA_SIZE={len(_LAYOUT):06d} bytes\n{_LAYOUT}".encode()
_TILE_TABLES = ("TileOffsets", "TileByteCounts")


def write_cog(
    stored: Sequence[Source],
    paging: Paging,
    path: Path,
    provenance: Mapping[str, Any],
    overviews: int,
) -> None:
    """`overviews` more levels are made from the last of those that are stored."""
    scratch = path.with_name(path.name + ".levels")
    shutil.rmtree(scratch, ignore_errors=True)
    tile = (max(tiles.tile_for(paging.info.shape[3:])),) * 2
    try:
        with contextlib.closing(tiles.Threads()) as threads:
            levels = [*stored, *store_overviews(stored[-1], overviews, locate(scratch), threads)]
            _write_directories(levels, paging, tile, path, provenance)
            _write_tiles(levels, paging, tile, path, threads)
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _pages(count: int, has_mask: bool) -> list[tuple[int, bool]]:
    """The level of each directory, and whether it is a mask's, in GDAL's order."""
    kinds = (False, True) if has_mask else (False,)
    return [(0, kind) for kind in kinds] + [(n, kind) for kind in kinds for n in range(1, count)]


def _write_directories(
    levels: Sequence[Source], paging: Paging, tile: Shape, path: Path, provenance: Mapping[str, Any]
) -> None:
    """A sparse file, in which every tile is absent."""
    info = paging.info
    tags = gdal_tags(info, paging.samples, provenance)
    with writer.new_tiff(path, info) as (file, _):
        file.filehandle.write(_NOTE)
        for level, is_mask in _pages(len(levels), info.has_mask):
            source, note = levels[level], None if level else info.tags.get(DESCRIPTION)
            options = (
                writer.mask_options(source, level, tile)
                if is_mask
                else writer.page_options(paging, source, level, tile, tags, note)
            )
            file.write(itertools.repeat(b""), **options)


def _write_tiles(
    levels: Sequence[Source], paging: Paging, tile: Shape, path: Path, threads: tiles.Threads
) -> None:
    pages, tables = _pages(len(levels), paging.info.has_mask), {}
    with path.open("ab") as stream:
        for level, is_mask in sorted(pages, key=lambda page: -page[0]):
            encoded = (
                writer.mask_tiles(threads, levels[level], tile)
                if is_mask
                else writer.pixel_tiles(threads, levels[level], paging, tile)
            )
            tables[level, is_mask] = _append(stream, encoded)
    with tifffile.TiffFile(path, mode="r+") as file:
        for key, page in zip(pages, file.pages, strict=True):
            for name, values in zip(_TILE_TABLES, tables[key], strict=True):
                page.aspage().tags[name].overwrite(values.tolist(), erase=False)


def _append(stream: BinaryIO, encoded: Iterator[bytes]) -> tuple[Any, Any]:
    """Return the offset and the size of each tile."""
    offsets, sizes = array.array("Q"), array.array("Q")
    for data in encoded:
        stream.write(struct.pack("<I", len(data)))
        offsets.append(stream.tell())
        sizes.append(len(data))
        stream.write(data)
        stream.write(data[-4:])
    return offsets, sizes
