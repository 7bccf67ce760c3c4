"""What GDAL knows of a dataset, as an `ImageInfo`."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace

import tifffile
from rasterio.crs import CRS

from tilerestore.errors import InputError
from tilerestore.formats.common.metadata import (
    DESCRIPTION,
    Channel,
    Georeference,
    ImageInfo,
    as_pixel,
)
from tilerestore.formats.common.provenance import PROVENANCE_TAG, provenance_facts
from tilerestore.formats.geo.datasets import Dataset, open_dataset, open_stand_in, reading
from tilerestore.formats.geo.leftovers import with_leftovers
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate

_GDAL_CODECS = (1, 5, 7, 8, 32773, 32946, 34887, 34925, 50000, 50001)
"""Those of rasterio's wheels. GDAL will not even open a file whose codec it lacks."""
_STALE_TAGS = re.compile(
    r"STATISTICS_|TILERESTORE_|OVR_RESAMPLING_ALG|OVERVIEW_RESAMPLING"
    r"|TIFFTAG_([XY]RESOLUTION|RESOLUTIONUNIT|SOFTWARE|M..SAMPLEVALUE)"
)
"""Tags that would be wrong for a restored image, and so are dropped."""
_LAYOUT_NOTE = re.compile(r'\{"shape"|shape=|ImageJ=|Aperio |.*OME>\s*$', re.DOTALL)
"""Descriptions of the input's page layout. Copied to an output, they would mislead readers."""


def describe_tiff(
    info: ImageInfo, key: tifffile.TiffPage, location: Location, sidecars: list[Location]
) -> tuple[ImageInfo, list[Location], dict[str, str]]:
    """Return `info` plus what GDAL reads, the list of sidecars, and our provenance if present."""
    is_visible = key.offset == key.parent.pages.first.offset and key.compression in _GDAL_CODECS
    with (
        reading(location),
        open_dataset(location, sidecars) if is_visible else open_stand_in(key, sidecars) as dataset,
    ):
        if is_visible and location.path is not None:
            found = (name for name in dataset.files if not name.lower().endswith(".ovr"))
            sidecars = [*sidecars, *map(locate, found)]
        return describe_dataset(info, dataset, location), sidecars, _maker(dataset.tags())


def _maker(tags: Mapping[str, str]) -> dict[str, str]:
    try:
        return provenance_facts(json.loads(tags[PROVENANCE_TAG]))
    except (KeyError, ValueError, TypeError):
        return {}


def describe_dataset(info: ImageInfo, dataset: Dataset, location: Location) -> ImageInfo:
    if dataset.count == info.shape[1] == info.samples:
        channels = tuple(_band(dataset, c, info.channel(c)) for c in range(dataset.count))
        info = replace(info, channels=channels if any(c != Channel() for c in channels) else ())
    info = replace(
        info,
        nodata=_nodata(info, dataset, location),
        georeference=georeference_of(dataset),
        tags={**info.tags, **_current(dataset.tags())},
    )
    return with_leftovers(info, dataset.tags())


def georeference_of(dataset: Dataset) -> Georeference | None:
    points, points_crs = dataset.gcps
    has_transform = not dataset.transform.is_identity
    crs = dataset.crs if has_transform or not points else points_crs
    geo = Georeference(
        crs=_wkt(crs) if crs else None,
        transform=tuple(dataset.transform)[:6] if has_transform else None,
        gcps=tuple((p.row, p.col, p.x, p.y, p.z or 0.0) for p in points),
        rpcs=dataset.rpcs.to_dict() if dataset.rpcs else None,
    )
    return None if geo == Georeference() else geo


def _wkt(crs: CRS) -> str:
    """WKT1 if that loses nothing, since WKT2 drops the EPSG codes inside a compound CRS."""
    old = crs.to_wkt()
    return str(old if CRS.from_wkt(old) == crs else crs.to_wkt(version="WKT2_2019"))


def _band(dataset: Dataset, index: int, channel: Channel) -> Channel:
    meaning = dataset.colorinterp[index].name
    # CMYK is turned into RGBA by GDAL alone, and a palette here is a table for display.
    is_default = meaning in ("undefined", "palette") or (meaning, index) == ("gray", 0)
    is_cmyk = channel.interpretation in ("cyan", "magenta", "yellow", "black")
    scale, offset = dataset.scales[index], dataset.offsets[index]
    if (scale, offset) != (1, 0):
        channel = replace(channel, scale=scale, offset=offset)
    return replace(
        channel,
        name=dataset.descriptions[index] or channel.name,
        interpretation=channel.interpretation if is_default or is_cmyk else meaning,
        unit=dataset.units[index] or None,
        tags=_current(dataset.tags(index + 1)),
    )


def _nodata(info: ImageInfo, dataset: Dataset, location: Location) -> float | None:
    values = [as_pixel(value, info.dtype) for value in dataset.nodatavals]
    alphas = [meaning.name == "alpha" for meaning in dataset.colorinterp]
    values = [v for v, is_alpha in zip(values, alphas, strict=True) if not is_alpha] or values
    if len(set(map(str, values))) > 1:
        raise InputError(
            f"The bands of {location} have different nodata values, {dataset.nodatavals}. "
            "Give them all the same one, or restore each band on its own."
        )
    # GDAL's doubles cannot hold every 64-bit integer, and the tag's text can.
    return info.nodata if values[0] is None or isinstance(info.nodata, int) else values[0]


def _current(tags: Mapping[str, str]) -> dict[str, str]:
    return {
        name: value
        for name, value in tags.items()
        if not _STALE_TAGS.match(name) and not (name == DESCRIPTION and _LAYOUT_NOTE.match(value))
    }
