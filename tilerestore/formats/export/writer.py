"""Streaming sources into a tiled TIFF: planes as pages, levels below each, masks at the end."""

import base64
import contextlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tifffile
from tifffile import FILETYPE

from tilerestore.core.units import convert
from tilerestore.core.windows import Shape, Window
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.tiff_header import GDAL_NODATA, ORIENTATION
from tilerestore.formats.export import tiles
from tilerestore.formats.export.paging import Paging
from tilerestore.formats.tiff.colour import colour_tags
from tilerestore.version import __version__

CLASSIC_BYTES = 2**31
"""Half of what a classic TIFF holds: levels add a third, and LZW makes noise up to 40% larger."""
FIRST_PLACE = {"t": 0, "c": 0, "z": 0}


def needs_bigtiff(info: ImageInfo) -> bool:
    sides = info.shape[3:]
    padded = (-(-n // side) * side for n, side in zip(sides, tiles.tile_for(sides), strict=True))
    plane = math.prod(padded) * info.dtype.itemsize + 4096  # and the directories of its levels
    return math.prod(info.shape[:3]) * plane > CLASSIC_BYTES


@contextlib.contextmanager
def new_tiff(path: Path, info: ImageInfo) -> Iterator[tuple[tifffile.TiffWriter, tiles.Threads]]:
    """The file, and threads to encode its tiles. After an error no file is left."""
    try:
        with (
            contextlib.closing(tiles.Threads()) as threads,
            tifffile.TiffWriter(path, bigtiff=needs_bigtiff(info), ome=False, shaped=False) as file,
        ):
            yield file, threads
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def write_tiff(
    levels: Sequence[Source],
    paging: Paging,
    path: Path,
    tags: Sequence[Any],
    notes: Sequence[str | None],
) -> None:
    """`tags` go on the first page. `notes` are the descriptions of its first levels."""
    with new_tiff(path, paging.info) as (file, threads):
        # One stream for all pages keeps the threads busy when a page has few tiles.
        stream = threads.map(lambda task: task[0](task[1]), _tasks(levels, paging))
        for number, _ in enumerate(paging.places()):
            for level, source in enumerate(levels):
                note = notes[level] if number == 0 and level < len(notes) else None
                tile = tiles.tile_of(source)
                count = tile_count(source, tile) * paging.samples // paging.samples_per_tile
                file.write(
                    itertools.islice(stream, count),
                    subifds=None if level else len(levels) - 1,
                    **page_options(paging, source, level, tile, None if number else tags, note),
                )
        if paging.info.has_mask:
            _write_masks(file, threads, levels)


def _tasks(levels: Sequence[Source], paging: Paging) -> Iterator[tuple[Any, Window]]:
    for place in paging.places():
        for source in levels:
            tile = tiles.tile_of(source)
            encode = tiles.pixel_encoder(source, paging.coding, tile)
            yield from ((encode, window) for window in page_windows(source, paging, tile, place))


def _write_masks(
    file: tifffile.TiffWriter, threads: tiles.Threads, levels: Sequence[Source]
) -> None:
    """One for each t and z. GDAL sees only the first plane, so only that has levels."""
    times, _, depths = levels[0].info.shape[:3]
    planes = [(0, t, z) for t in range(times) for z in range(depths)]
    for level, t, z in planes + [(level, 0, 0) for level in range(1, len(levels))]:
        source, tile = levels[level], tiles.tile_of(levels[level])
        file.write(
            mask_tiles(threads, source, tile, t, z),
            description=json.dumps({"shape": source.info.shape[3:]}),  # tifffile wants one
            **mask_options(source, level, tile),
        )


def tile_count(source: Source, tile: Shape) -> int:
    return math.prod(-(-n // side) for n, side in zip(source.info.shape[3:], tile, strict=True))


def page_windows(
    source: Source, paging: Paging, tile: Shape, place: Mapping[str, int] = FIRST_PLACE
) -> Iterator[Window]:
    for channels in paging.channels(place["c"]):
        yield from tiles.windows(source, tile, place["t"], channels, place["z"])


def pixel_tiles(
    threads: tiles.Threads, source: Source, paging: Paging, tile: Shape
) -> Iterator[bytes]:
    """Of the first page."""
    encode = tiles.pixel_encoder(source, paging.coding, tile)
    return threads.map(encode, page_windows(source, paging, tile))


def mask_tiles(
    threads: tiles.Threads, source: Source, tile: Shape, t: int = 0, z: int = 0
) -> Iterator[bytes]:
    windows = tiles.windows(source, tile, t, slice(0, 1), z)
    return threads.map(tiles.mask_encoder(source, tile), windows)


def page_options(
    paging: Paging,
    source: Source,
    level: int,
    tile: Shape,
    tags: Sequence[Any] | None,
    note: str | None,
) -> dict[str, Any]:
    """For `TiffWriter.write`. `tags` are None for all but the first plane."""
    info, is_first = paging.info, tags is not None and level == 0
    profile = info.icc_profile if is_first else None
    return {
        "shape": paging.page_shape(source.info.shape[3:]),
        "dtype": info.dtype,
        "tile": tile,
        "subfiletype": FILETYPE.REDUCEDIMAGE if level else 0,
        "iccprofile": base64.b64decode(profile) if profile else None,
        "description": note.encode() if note else None,
        "extratags": [*_page_tags(info), *(tags if tags and is_first else ())],
        "software": f"tilerestore {__version__}",
        "metadata": None,
        **_resolution(info, level),
        **_colours(paging),
        **paging.coding.options,
    }


def mask_options(source: Source, level: int, tile: Shape) -> dict[str, Any]:
    return {
        "shape": source.info.shape[3:],
        "dtype": bool,
        "tile": tile,
        "photometric": "mask",
        "subfiletype": FILETYPE.MASK | (FILETYPE.REDUCEDIMAGE if level else 0),
        "software": False,
        "metadata": None,
        **tiles.MASK_CODING.options,
    }


def _colours(paging: Paging) -> dict[str, Any]:
    photometric, extras = colour_tags(paging.info, paging.samples)
    if paging.samples == 1:
        return {"photometric": photometric}
    planarity = "separate" if paging.is_planar else "contig"
    return {"photometric": photometric, "extrasamples": extras, "planarconfig": planarity}


def _page_tags(info: ImageInfo) -> Iterator[tuple[int, str, int, Any, bool]]:
    if info.orientation != 1:
        yield ORIENTATION, "H", 1, info.orientation, False
    if info.nodata is not None:
        value = float(info.nodata) if info.dtype.kind == "f" else int(info.nodata)
        yield GDAL_NODATA, "s", 0, repr(value), False


def _resolution(info: ImageInfo, level: int) -> dict[str, Any]:
    steps = [convert(abs(info.scale(a).step), info.scale(a).unit, "centimeter") for a in "xy"]
    counts = [1 / (step * 2**level) for step in steps if step]
    if len(counts) < 2 or not all(1e-3 < count < 1e9 for count in counts):  # as 32-bit ratios hold
        return {}
    return {"resolution": tuple(counts), "resolutionunit": "centimeter"}
