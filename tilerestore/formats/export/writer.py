"""Streaming sources into a tiled TIFF: planes as pages, levels below each, masks at the end."""

import base64
import itertools
import json
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import FILETYPE

from tilerestore.core.units import convert
from tilerestore.core.windows import Shape, Window, cells, clip, whole
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.tiff_header import GDAL_NODATA, ORIENTATION
from tilerestore.formats.tiff.colour import colour_tags
from tilerestore.version import __version__

COMPRESSIONS = ("deflate", "zstd", "lzw", "none")
TILE = 512
THREADS = min(os.cpu_count() or 1, 8)
BUFFER_BYTES = 8 << 20
"""Of tiles that wait for a thread to compress them. tifffile would take 512 MiB."""
MAX_INTERLEAVED = 4
"""More samples than RGBA has go into planes of their own, so that one is read without the rest."""
CLASSIC_BYTES = 2**31
"""Half of what a classic TIFF holds: levels add a third, and LZW makes noise up to 40% larger."""


@dataclass(frozen=True)
class Paging:
    """How an image is cut into pages."""

    info: ImageInfo
    samples: int
    """Channels on each page."""

    @property
    def is_planar(self) -> bool:
        return self.samples > MAX_INTERLEAVED

    @property
    def counts(self) -> dict[str, int]:
        """Pages along t, c and z, the slowest first: in the order in which the input had them."""
        t, c, z = self.info.shape[:3]
        counts = {"t": t, "c": c // self.samples, "z": z}
        return {axis: counts[axis] for axis in sorted(counts, key=self.info.axes.find)}

    def places(self) -> Iterator[dict[str, int]]:
        counts = self.counts
        for index in itertools.product(*map(range, counts.values())):
            yield dict(zip(counts, index, strict=True))

    def page_shape(self, sides: Shape) -> Shape:
        if self.samples == 1:
            return sides
        return (self.samples, *sides) if self.is_planar else (*sides, self.samples)


def needs_bigtiff(info: ImageInfo) -> bool:
    sides = info.shape[3:]
    padded = (-(-n // side) * side for n, side in zip(sides, _tile(sides), strict=True))
    plane = math.prod(padded) * info.dtype.itemsize + 4096  # and the directories of its levels
    return math.prod(info.shape[:3]) * plane > CLASSIC_BYTES


def write_tiff(
    levels: Sequence[Source],
    paging: Paging,
    path: Path,
    compression: str,
    tags: Sequence[Any],
    notes: Sequence[str | None],
) -> None:
    """`tags` go on the first page. `notes` are the descriptions of its first levels."""
    info = paging.info
    options = _coding(compression, info.dtype) | _colours(paging)
    try:
        with tifffile.TiffWriter(
            path, bigtiff=needs_bigtiff(info), ome=False, shaped=False
        ) as file:
            for number, place in enumerate(paging.places()):
                for level, source in enumerate(levels):
                    sides = source.info.shape[3:]
                    note = notes[level] if number == 0 and level < len(notes) else None
                    file.write(
                        _pixel_tiles(source, paging, place),
                        shape=paging.page_shape(sides),
                        dtype=info.dtype,
                        tile=_tile(sides),
                        subifds=None if level else len(levels) - 1,
                        subfiletype=FILETYPE.REDUCEDIMAGE if level else 0,
                        iccprofile=None if number or level else _icc_profile(info),
                        description=note.encode() if note else None,
                        extratags=[*_page_tags(info), *(() if number or level else tags)],
                        **_resolution(info, level),
                        **options,
                    )
            if info.has_mask:
                _write_masks(file, levels)
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def _write_masks(file: tifffile.TiffWriter, levels: Sequence[Source]) -> None:
    """One for each t and z. GDAL sees only the first plane, so only that has levels."""
    times, _, depths = levels[0].info.shape[:3]
    planes = [(0, t, z) for t in range(times) for z in range(depths)]
    for level, t, z in planes + [(level, 0, 0) for level in range(1, len(levels))]:
        source, sides = levels[level], levels[level].info.shape[3:]
        masks = map(source.read_mask, _windows(sides, t, slice(0, 1), z))
        file.write(
            (
                mask[0, 0, 0, ..., None].astype(bool, copy=False)
                for mask in masks
                if mask is not None
            ),
            shape=sides,
            dtype=bool,
            tile=_tile(sides),
            photometric="mask",
            description=json.dumps({"shape": sides}),  # tifffile wants one on each series
            subfiletype=FILETYPE.MASK | (FILETYPE.REDUCEDIMAGE if level else 0),
            **_coding("deflate", np.dtype(bool)),
        )


def _tile(sides: Shape) -> Shape:
    return tuple(min(TILE, -(-n // 16) * 16) for n in sides)  # TIFF wants multiples of 16


def _windows(sides: Shape, t: int, channels: slice, z: int) -> Iterator[Window]:
    for _, cell in cells(whole(sides), _tile(sides)):
        yield (slice(t, t + 1), channels, slice(z, z + 1), *clip(cell, sides))


def _pixel_tiles(source: Source, paging: Paging, place: dict[str, int]) -> Iterator[NDArray[Any]]:
    first, together = place["c"] * paging.samples, 1 if paging.is_planar else paging.samples
    for c in range(first, first + paging.samples, together):
        for window in _windows(
            source.info.shape[3:], place["t"], slice(c, c + together), place["z"]
        ):
            yield np.ascontiguousarray(np.moveaxis(source.read(window)[0, :, 0], 0, -1))


def _coding(compression: str, dtype: np.dtype[Any]) -> dict[str, Any]:
    options: dict[str, Any] = {"metadata": None, "software": f"tilerestore {__version__}"}
    if compression == "none":
        return options
    return options | {
        "compression": "adobe_deflate" if compression == "deflate" else compression,
        # On noisy images higher levels take several times as long, for a few percent.
        "compressionargs": {} if compression == "lzw" else {"level": 1},
        # Bio-Formats undoes the predictor only for integers.
        "predictor": dtype.kind in "ui" and dtype.itemsize < 8,
        "maxworkers": THREADS,
        "buffersize": BUFFER_BYTES,
    }


def _colours(paging: Paging) -> dict[str, Any]:
    photometric, extras = colour_tags(paging.info, paging.samples)
    if paging.samples == 1:
        return {"photometric": photometric}
    planarity = "separate" if paging.is_planar else "contig"
    return {"photometric": photometric, "extrasamples": extras, "planarconfig": planarity}


def _icc_profile(info: ImageInfo) -> bytes | None:
    return base64.b64decode(info.icc_profile) if info.icc_profile else None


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
