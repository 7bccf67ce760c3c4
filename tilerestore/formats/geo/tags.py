"""The TIFF tags in which GDAL keeps an image's metadata, as GDAL itself writes them."""

import contextlib
import io
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC

from tilerestore.errors import InputError, warn
from tilerestore.formats.common.metadata import Georeference, ImageInfo
from tilerestore.formats.common.tiff_header import GDAL_METADATA, GEO_TAGS, Tag, copy_tags
from tilerestore.formats.geo.datasets import Dataset, no_georeferencing_warning
from tilerestore.formats.geo.describe import georeference_of

_TEXT_TAGS = (269, 306, 315, 316, 33432)
"""Document name, date, artist, computer and copyright."""


def tags_by_gdal(info: ImageInfo, bands: int, tags: Mapping[str, str]) -> list[Tag]:
    """For a page of `bands` samples. GDAL writes a file of one pixel, whose tags we take."""
    has_bands = bands == info.shape[1]
    geo, settings = info.georeference, {}
    if geo and geo.gcps and not geo.transform and tags.get("AREA_OR_POINT", "").lower() == "point":
        # GDAL would move these half a pixel the wrong way, so it is told not to, and we do it.
        geo = replace(geo, gcps=tuple((r - 0.5, c - 0.5, *rest) for r, c, *rest in geo.gcps))
        settings = {"GTIFF_POINT_GEO_IGNORE": True}
    with _memory_file(**settings) as memory:
        with _one_pixel(memory, bands, geo) as dataset:
            _set_tags(dataset, 0, tags)
            if has_bands:
                _set_bands(dataset, info)
        stored = memory.read()
    with tifffile.TiffFile(io.BytesIO(stored)) as file:
        return copy_tags(file.pages.first, (*GEO_TAGS, GDAL_METADATA, *_TEXT_TAGS))


def check_georeference(geo: Georeference) -> None:
    """Refuse georeferencing that does not fit in the TIFF's own tags."""
    if geo.transform and geo.gcps:
        warn(
            "A TIFF holds a transform or GCPs, not both. The GCPs are kept only in a .zarr output."
        )
    with _memory_file() as memory:
        _one_pixel(memory, 1, geo).close()
        with memory.open() as dataset:
            kept = georeference_of(dataset) or Georeference()
    if (geo.crs and not kept.crs) or (geo.gcps and not (geo.transform or kept.gcps)):
        what = "coordinate system" if not geo.gcps or kept.gcps else f"{len(geo.gcps):,} GCPs"
        raise InputError(f"GeoTIFF's tags cannot hold this image's {what}. Write a .zarr instead.")


@contextlib.contextmanager
def _memory_file(**settings: bool) -> Iterator[Any]:
    no_sidecars = rasterio.Env(GDAL_PAM_ENABLED=False, **settings)
    with no_sidecars, no_georeferencing_warning(), rasterio.MemoryFile(ext=".tif") as memory:
        yield memory


def _one_pixel(memory: Any, bands: int, geo: Georeference | None) -> Dataset:
    options: dict[str, Any] = {}
    if geo is not None:
        options["crs"] = geo.crs or rasterio.CRS()
        if geo.transform is not None:
            options["transform"] = rasterio.Affine(*geo.transform)
        elif geo.gcps:
            options["gcps"] = [GroundControlPoint(*point) for point in geo.gcps]  # type: ignore[arg-type]
    dataset = memory.open(
        driver="GTiff", width=1, height=1, count=bands, dtype="uint8", photometric="MINISBLACK",
        **options,
    )  # fmt: skip
    if geo is not None and geo.rpcs:
        # rasterio leaves out an error of 0, which GDAL would then store as unknown.
        errors = {k.upper(): geo.rpcs[k] for k in ("err_bias", "err_rand") if geo.rpcs.get(k) == 0}
        dataset.update_tags(ns="RPC", **RPC(**geo.rpcs).to_gdal() | errors)
    return dataset


def _set_bands(dataset: Dataset, info: ImageInfo) -> None:
    channels = [info.channel(c) for c in range(dataset.count)]
    for band, channel in enumerate(channels, 1):
        if channel.name:
            dataset.set_band_description(band, channel.name)
        if channel.unit:
            dataset.set_band_unit(band, channel.unit)
        _set_tags(dataset, band, channel.tags)
    if any((channel.scale, channel.offset) != (1, 0) for channel in channels):
        dataset.scales = [channel.scale for channel in channels]
        dataset.offsets = [channel.offset for channel in channels]
    meanings = [ColorInterp.__members__.get(channel.interpretation or "") for channel in channels]
    if any(meanings):
        dataset.colorinterp = [m or d for m, d in zip(meanings, dataset.colorinterp, strict=True)]


def _set_tags(dataset: Dataset, band: int, tags: Mapping[str, str]) -> None:
    """rasterio takes tags as keywords, two of which are its own; GDAL ignores their case."""
    dataset.update_tags(
        band, **{k.upper() if k in ("ns", "bidx") else k: v for k, v in tags.items()}
    )
