"""Cloud Optimized GeoTIFF: we write each level to a scratch file, and GDAL puts them in order."""

import errno
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import rasterio.shutil

from tilerestore.errors import InputError
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import DESCRIPTION, ImageInfo
from tilerestore.formats.export.overviews import Overview
from tilerestore.formats.export.writer import THREADS, TILE, Paging, needs_bigtiff, write_tiff
from tilerestore.formats.geo.datasets import GDAL_ERRORS, gdal_settings
from tilerestore.formats.geo.tags import gdal_tags
from tilerestore.formats.tiff.source import open_tiff
from tilerestore.storage.urls import locate

MAX_BLOCK_BYTES = 16 << 20
"""A block holds every band, so an image with hundreds gets smaller ones."""
SMALLEST_BLOCK = 128
NEARLY_FULL = 64 << 20
"""GDAL does not say why a write failed. With less room than this, we take it to be the disk."""


def write_cog(
    source: Source,
    info: ImageInfo,
    path: Path,
    provenance: Mapping[str, Any],
    compression: str,
    overviews: int,
) -> None:
    scratch = path.with_name(path.name + ".levels")
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    try:
        base = _write_levels(source, info, scratch, provenance, overviews)
        _arrange(base, info, path, compression, overviews)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _write_levels(
    source: Source, info: ImageInfo, folder: Path, provenance: Mapping[str, Any], overviews: int
) -> Path:
    """GDAL takes `name.ovr` for the overview of `name`, and `name.ovr.ovr` for the next."""
    paging = Paging(info, info.shape[1])
    tags = gdal_tags(info, paging.samples, provenance)
    # Compress the scratch files only if there are holes, which shrink to almost nothing.
    has_holes = info.nodata is not None or info.has_mask or any(c.is_alpha for c in info.channels)
    base = path = folder / "image.tif"
    for level in range(overviews + 1):
        if level:
            source = Overview(open_tiff(locate(path)))
            path = path.with_name(path.name + ".ovr")
        notes = [] if level else [info.tags.get(DESCRIPTION)]
        write_tiff([source], paging, path, "zstd" if has_holes else "none", tags, notes)
    return base


def _arrange(base: Path, info: ImageInfo, path: Path, compression: str, overviews: int) -> None:
    side = TILE
    while side > SMALLEST_BLOCK and side**2 * info.shape[1] * info.dtype.itemsize > MAX_BLOCK_BYTES:
        side //= 2
    options = {
        "BLOCKSIZE": side,
        "BIGTIFF": "YES" if needs_bigtiff(info) else "NO",
        "COMPRESS": compression.upper(),
        "OVERVIEWS": "FORCE_USE_EXISTING" if overviews else "NONE",
        "NUM_THREADS": THREADS,
    }
    if compression != "none" and (info.dtype.kind == "f" or info.dtype.itemsize < 8):
        options["PREDICTOR"] = "YES"
    if compression in ("deflate", "zstd"):
        options["LEVEL"] = 1
    try:
        with gdal_settings():
            rasterio.shutil.copy(base, path, driver="COG", **options)
        open_tiff(locate(path))  # GDAL does not report a failure to write its last blocks
    except (*GDAL_ERRORS, InputError) as error:
        code = errno.ENOSPC if shutil.disk_usage(path.parent).free < NEARLY_FULL else errno.EIO
        path.unlink(missing_ok=True)
        raise OSError(code, f"{os.strerror(code)} ({error})", str(path)) from error
