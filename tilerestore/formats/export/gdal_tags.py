"""The tags in which GDAL finds an output's metadata.

Importing GDAL can take as long as a small job, so the simplest case is written here.
"""

import json
from collections.abc import Mapping
from html import escape
from typing import Any

from tifffile import DATATYPE

from tilerestore.formats.common.metadata import DESCRIPTION, ImageInfo
from tilerestore.formats.common.provenance import PROVENANCE_TAG
from tilerestore.formats.common.tiff_header import GDAL_METADATA, Tag
from tilerestore.formats.geo.leftovers import describes_bands, leftover_tags
from tilerestore.storage.documents import plain


def gdal_tags(info: ImageInfo, bands: int, provenance: Mapping[str, Any]) -> list[Tag]:
    """For a page of `bands` samples."""
    has_bands = bands == info.shape[1]
    theirs = {name: value for name, value in info.tags.items() if name != DESCRIPTION}
    ours = leftover_tags(info, has_bands) | {PROVENANCE_TAG: json.dumps(plain(provenance))}
    if theirs or info.georeference or (has_bands and describes_bands(info)):
        from tilerestore.formats.geo.tags import tags_by_gdal

        return tags_by_gdal(info, bands, theirs | ours)
    # GDAL undoes the escapes twice.
    items = "".join(
        f'<Item name="{k}">{escape(escape(v, False), False)}</Item>' for k, v in ours.items()
    )
    return [(GDAL_METADATA, DATATYPE.ASCII, 0, f"<GDALMetadata>{items}</GDALMetadata>", True)]


def check_place(info: ImageInfo) -> None:
    if info.georeference is not None:
        from tilerestore.formats.geo.tags import check_georeference

        check_georeference(info.georeference)
