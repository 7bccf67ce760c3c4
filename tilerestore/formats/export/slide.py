"""A colour picture with its levels as pages of their own, which is where OpenSlide looks.

OpenSlide takes an objective's power only from a vendor's notes, so a picture that has one is laid
out as Aperio's are: full resolution, thumbnail, levels.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tilerestore.core.units import convert
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import DESCRIPTION, ImageInfo
from tilerestore.formats.export import tiles, writer
from tilerestore.formats.export.gdal_tags import gdal_tags
from tilerestore.formats.export.paging import Paging

_HEADING = "Aperio Image format, written by tilerestore"
"""Readers go by the first two words."""


def is_slide(info: ImageInfo) -> bool:
    is_picture = info.shape[:3] == (1, 3, 1) and info.is_rgb and info.dtype == np.uint8
    return is_picture and info.georeference is None


def write_slide(
    levels: Sequence[Source], paging: Paging, path: Path, provenance: Mapping[str, Any]
) -> None:
    info = paging.info
    tags, is_aperio = gdal_tags(info, paging.samples, provenance), info.objective.magnification
    tile = (tiles.TILE, tiles.TILE)  # libtiff fails on uncompressed tiles of several sizes
    with writer.new_tiff(path, info) as (file, threads):
        for level, source in enumerate(levels):
            note = None if level else info.tags.get(DESCRIPTION)
            options = writer.page_options(paging, source, level, tile, tags, note)
            if is_aperio:
                options |= {"description": _note(info, source, level), "subfiletype": 0}
            has_mask = info.has_mask and level == 0
            pixels = writer.pixel_tiles(threads, source, paging, tile)
            file.write(pixels, subifds=int(has_mask), **options)
            if has_mask:  # Among the pages, OpenSlide would take it for a level.
                masks = writer.mask_tiles(threads, source, tile)
                file.write(masks, **writer.mask_options(source, level, tile))
            if is_aperio and level == 0 and len(levels) > 1:
                _write_thumbnail(file, levels[-1])


def _note(info: ImageInfo, source: Source, level: int) -> bytes:
    height, width = source.info.shape[3:]
    fields = {
        "AppMag": f"{info.objective.magnification:g}",
        "MPP": convert(abs(info.scale("x").step), info.scale("x").unit, "micrometer"),
        "Filename": info.name,
        "Description": info.tags.get(DESCRIPTION),
    }
    # A bar or a line break in a value would begin another field.
    values = {key: re.sub(r"[|\0-\x1f]", " ", str(value)) for key, value in fields.items() if value}
    notes = "" if level else "".join(f"|{key} = {value}" for key, value in values.items())
    return f"{_HEADING}\r\n{width}x{height}{notes}".encode()


def _write_thumbnail(file: tifffile.TiffWriter, source: Source) -> None:
    """With few `--levels` even the coarsest is large, and is then thinned tile by tile."""
    sides, tile = source.info.shape[3:], tiles.tile_of(source)
    step = -(-max(sides) // tiles.TILE)
    picture = np.empty((3, *(-(-n // step) for n in sides)), np.uint8)
    for window in tiles.windows(source, tile, 0, slice(0, 3), 0):
        kept = [slice(-span.start % step, None, step) for span in window[3:]]
        place = [slice(-(-span.start // step), -(-span.stop // step)) for span in window[3:]]
        picture[:, *place] = source.read(window)[0, :, 0][:, *kept]
    file.write(
        np.moveaxis(picture, 0, -1),
        photometric="rgb",
        compression="lzw",
        description=f"{_HEADING}\n{picture.shape[2]}x{picture.shape[1]}",
        metadata=None,
    )
