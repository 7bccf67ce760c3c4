"""Opening a job's input as the settings describe it."""

import os
from dataclasses import dataclass, replace
from typing import Any

from tilerestore.core.planes import Array
from tilerestore.core.windows import Window
from tilerestore.errors import InputError
from tilerestore.formats.base import FileSource
from tilerestore.formats.common.metadata import (
    ImageInfo,
    as_pixel,
    crop,
    snap_to_nodata,
    with_dtype,
)
from tilerestore.formats.registry import open_source
from tilerestore.options.settings import Settings
from tilerestore.storage.locations import Location


def open_input(path: str | os.PathLike[str] | Location, settings: Settings) -> FileSource:
    return with_settings(open_source(path, series=settings.series, axes=settings.axes), settings)


def with_settings(source: FileSource, settings: Settings) -> FileSource:
    if settings.nodata is None:
        return source
    overridden: Any = _WithMetadata(source, with_nodata(source.info, settings.nodata))
    return overridden


def with_nodata(info: ImageInfo, nodata: float | None) -> ImageInfo:
    if nodata is None:
        return info
    value = as_pixel(nodata, info.dtype)
    if value is None:
        raise InputError(f"No {info.dtype} pixel can be --nodata {nodata:g}. Give one that can.")
    return replace(info, nodata=value)


def output_info(info: ImageInfo, region: Window, dtype: str | None) -> ImageInfo:
    output = with_dtype(crop(info, region), dtype or info.dtype)
    if output.dtype.kind != "f" and info.dtype != output.dtype and _alpha_is_lost(info, output):
        raise InputError(
            f"The alpha channel is copied as it is, and {output.dtype} cannot hold it. Leave"
            " --dtype out, or choose a wider type."
        )
    # Restored values can exceed the camera's bit depth.
    return replace(output, significant_bits=None)


def _alpha_is_lost(info: ImageInfo, output: ImageInfo) -> bool:
    return info.dtype.kind == "f" and any(channel.is_alpha for channel in output.channels)


@dataclass(frozen=True)
class _WithMetadata:
    """A source whose metadata is overridden, such as by `--nodata`."""

    source: FileSource
    info: ImageInfo

    def read(self, window: Window) -> Array:
        return snap_to_nodata(self.source.read(window), self.info.nodata)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # pickle asks for these before there is a source
            raise AttributeError(name)
        return getattr(self.source, name)
