"""Writing a pyramidal OME-TIFF."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tilerestore.errors import InputError
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.export.coding import Coding
from tilerestore.formats.export.gdal_tags import check_place, gdal_tags
from tilerestore.formats.export.ome_xml import PIXEL_TYPES, ome_xml
from tilerestore.formats.export.paging import Paging
from tilerestore.formats.export.writer import write_tiff


def check(info: ImageInfo) -> None:
    if info.dtype.name not in PIXEL_TYPES:
        raise InputError(
            f"OME-TIFF has no pixel type {info.dtype}. Write a .zarr or a plain .tif, "
            f"or choose a --dtype from: {', '.join(PIXEL_TYPES)}."
        )
    check_place(info)


def paging_of(info: ImageInfo, compression: str | None) -> Paging:
    return Paging(info, colour_samples(info), Coding.of(compression, info))


def export_ome_tiff(
    levels: Sequence[Source],
    info: ImageInfo,
    path: Path,
    provenance: Mapping[str, Any],
    compression: str | None = None,
) -> None:
    paging = paging_of(info, compression)
    tags = gdal_tags(info, paging.samples, provenance)
    notes = [ome_xml(paging, provenance)]
    write_tiff(levels, paging, path, tags, notes)


def colour_samples(info: ImageInfo) -> int:
    """Colours stay together. Other channels get a page each, where viewers show their names."""
    if 1 < info.samples < info.shape[1]:
        return info.samples
    is_colour = info.is_rgb or any(c.interpretation in ("alpha", "cyan") for c in info.channels)
    return info.shape[1] if is_colour else 1
