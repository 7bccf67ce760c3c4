"""Writing a `.tif`: a COG for a map, a slide for a colour picture, else a plain tiled TIFF."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tilerestore.core.windows import Shape
from tilerestore.errors import InputError
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.export.coding import Coding
from tilerestore.formats.export.cog import write_cog
from tilerestore.formats.export.gdal_tags import check_place, gdal_tags
from tilerestore.formats.export.ome_tiff import colour_samples
from tilerestore.formats.export.ome_xml import PIXEL_TYPES, ome_xml
from tilerestore.formats.export.paging import Paging
from tilerestore.formats.export.slide import is_slide, write_slide
from tilerestore.formats.export.writer import write_tiff

MAX_SAMPLES = 2**16 - 1


def check(info: ImageInfo) -> None:
    if _samples(info) > MAX_SAMPLES:
        raise InputError(f"A TIFF holds at most {MAX_SAMPLES:,} bands. Write a .zarr instead.")
    check_place(info)


def wants_overviews(info: ImageInfo) -> bool:
    """Whether the output is a COG, which makes its own levels.

    GDAL's COGs hold one plane, and would lose an orientation, CMYK or white at zero.
    """
    is_unusual = (
        info.orientation != 1 or info.min_is_white or info.channel(0).interpretation == "cyan"
    )
    return info.georeference is not None and info.shape[0] == info.shape[2] == 1 and not is_unusual


def paging_of(info: ImageInfo, compression: str | None) -> Paging:
    coding = Coding.of(compression, info, for_gdal=wants_overviews(info))
    return Paging(info, _samples(info), coding)


def export_tiff(
    levels: Sequence[Source],
    info: ImageInfo,
    path: Path,
    provenance: Mapping[str, Any],
    compression: str | None = None,
    *,
    overviews: int = 0,
) -> None:
    paging = paging_of(info, compression)
    if wants_overviews(info):
        write_cog(levels, paging, path, provenance, overviews)
        return
    if is_slide(info):
        write_slide(levels, paging, path, provenance)
        return
    if info.dtype.name in PIXEL_TYPES:
        notes = [ome_xml(paging, provenance)]
    else:
        notes = [_shape_note(paging, level.info.shape[3:]) for level in levels]
    write_tiff(levels, paging, path, gdal_tags(info, paging.samples, provenance), notes)


def _samples(info: ImageInfo) -> int:
    """Samples for each page. GDAL reads only the first page, so its bands must all be there."""
    if info.samples > 1:
        return info.samples
    is_bands = info.georeference is not None or info.axes.endswith("c")
    return info.shape[1] if is_bands else colour_samples(info)


def _shape_note(paging: Paging, sides: Shape) -> str:
    """How tifffile names axes, for the pixel types that OME lacks."""
    outer = {axis.upper(): n for axis, n in paging.counts.items() if n > 1}
    inner = "YX" if paging.samples == 1 else "SYX" if paging.is_planar else "YXS"
    shape = [*outer.values(), *paging.page_shape(sides)]
    return json.dumps({"shape": shape, "axes": "".join(outer) + inner})
