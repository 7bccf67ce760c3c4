"""Writing OME-Zarr."""

import base64
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tilerestore.core.planes import Patch
from tilerestore.core.windows import clip, whole
from tilerestore.errors import unknown
from tilerestore.formats.base import Level
from tilerestore.formats.common import cf, records
from tilerestore.formats.common.axes import mask_layout, pixel_layout
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.validity import valid_mask
from tilerestore.formats.zarr import ngff
from tilerestore.formats.zarr.consolidated import write_root
from tilerestore.formats.zarr.pyramid import Pyramid, StoredLevel
from tilerestore.storage.chunks import ChunkedArray
from tilerestore.storage.codecs import COMPRESSIONS, DEFAULT_COMPRESSION
from tilerestore.storage.documents import is_node, write_node
from tilerestore.storage.locations import Location

_ZARR_FORMATS = {"0.5": 3, "0.4": 2}
_CONTRAST_SIDE = 512
"""A viewer's first contrast comes from this much of the coarsest level: by default, all of it."""


class OmeZarrFormat:
    is_folder = True

    def check(self, info: ImageInfo, compression: str | None, zarr_version: str | None) -> None:
        if compression is not None and compression not in COMPRESSIONS:
            raise unknown(".zarr compression", compression, COMPRESSIONS)
        if zarr_version is not None and zarr_version not in _ZARR_FORMATS:
            raise unknown("OME-Zarr version", zarr_version, _ZARR_FORMATS)

    def stored_levels(self, info: ImageInfo, levels: int, overviews: bool) -> int:
        return levels

    def replaceable(self, location: Location) -> bool:
        return is_node(location)

    def sink(
        self,
        folder: Location,
        info: ImageInfo,
        levels: Sequence[Level],
        *,
        level_count: int,
        compression: str | None = None,
        zarr_version: str | None = None,
        may_add_axis: bool = True,
    ) -> "OmeZarrSink":
        zarr_format = _ZARR_FORMATS[zarr_version or "0.5"]
        adds_axis = may_add_axis and _needs_channel_axis(info)
        stored = replace(info, axes="c" + info.axes) if adds_axis else info
        compression = compression or DEFAULT_COMPRESSION
        return OmeZarrSink(folder, stored, tuple(levels), compression, zarr_format, axes=info.axes)


OME_ZARR = OmeZarrFormat()


def _needs_channel_axis(info: ImageInfo) -> bool:
    """Readers such as bioio drop a channel's name if there is no axis to hang it on."""
    is_named = bool(info.channel(0).name) and info.georeference is None
    return is_named and "c" not in pixel_layout(info).letters


@dataclass(frozen=True)
class OmeZarrSink(Pyramid):
    axes: str = field(kw_only=True)
    """The image's own. `info` has those of the arrays."""

    def finish(self, provenance: Mapping[str, Any]) -> Location:
        """The root is described last: until then, the folder is no zarr store to any reader."""
        for level in range(len(self.levels)):
            self._describe_level(level)
        if self.info.has_mask:
            write_node(self.folder / cf.VALID, self.zarr_format, {})
        if self.info.georeference is not None:
            self._write_coordinates()
        coarsest = self.read_back(len(self.levels) - 1)
        contrasts = [_contrast(coarsest, channel) for channel in range(self.info.shape[1])]
        attributes = ngff.attributes(self.info, len(self.levels), contrasts, self.zarr_format)
        record = records.to_record(replace(self.info, axes=self.axes))
        attributes[records.ATTRIBUTE] = record | {"provenance": provenance}
        write_root(self.folder, self.zarr_format, attributes, self._members())
        return self.folder

    def _members(self) -> list[str]:
        levels = range(len(self.levels))
        names = [str(level) for level in levels]
        if self.info.has_mask:
            names += [cf.VALID, *(f"{cf.VALID}/{level}" for level in levels)]
        if self.info.georeference is not None:
            names += map(_mapping_name, levels)
        return names + ["y", "x"] * cf.is_north_up(self.info.georeference)

    def _describe_level(self, level: int) -> None:
        stored = self.read_back(level)
        info, attributes = stored.info, cf.value_attributes(stored.info)
        if info.nodata is not None and self.zarr_format == 3:
            attributes["_FillValue"] = _fill_attribute(info.nodata, info.dtype)
        if info.georeference is not None:
            name = _mapping_name(level)
            self._write_vector(name, np.zeros(()), [], cf.grid_mapping(info.georeference))
            attributes |= {"grid_mapping": name, "coordinates": name} | _for_gdal(info)
        stored.pixels.write_metadata(
            pixel_layout(info).letters, attributes, declare_fill=info.nodata is not None
        )
        if stored.mask is not None:
            stored.mask.write_metadata(mask_layout(info).letters, declare_fill=False)

    def _write_coordinates(self) -> None:
        """Of level 0. GDAL takes its transform from these."""
        if cf.is_north_up(self.info.georeference):
            for axis in "yx":
                values, attributes = cf.coordinate(self.info, axis)
                self._write_vector(axis, values, [axis], attributes)

    def _write_vector(
        self, name: str, values: Any, dimensions: list[str], attributes: Mapping[str, Any]
    ) -> None:
        shape, fill = values.shape, np.nan if dimensions else 0
        array = ChunkedArray(
            self.folder / name, shape, values.dtype, shape, fill=fill, zarr_format=self.zarr_format
        )
        if dimensions:
            array.write(whole(shape), values)
        array.write_metadata(dimensions, attributes, declare_fill=bool(dimensions))


def _mapping_name(level: int) -> str:
    return cf.GRID_MAPPING + (f"_{level}" if level else "")


def _fill_attribute(nodata: float, dtype: np.dtype[Any]) -> int | str:
    """As xarray encodes it in zarr format 3."""
    return (
        base64.b64encode(struct.pack("<d", nodata)).decode() if dtype.kind == "f" else int(nodata)
    )


def _for_gdal(info: ImageInfo) -> dict[str, Any]:
    geo = info.georeference
    return {"_CRS": {"wkt": geo.crs}} if geo and geo.crs and geo.transform else {}


def _contrast(level: StoredLevel, channel: int) -> tuple[float, float] | None:
    """The range of the valid pixels about the middle of the image."""
    depth, *plane = level.info.shape[2:]
    middle = [slice((n - _CONTRAST_SIDE) // 2, (n + _CONTRAST_SIDE) // 2) for n in plane]
    index = [slice(i, i + 1) for i in (0, channel, depth // 2)]
    window = clip((*index, *middle), level.info.shape)
    pixels, mask = level.read(window), level.read_mask(window)
    values = Patch(pixels, valid_mask(pixels, level.info.nodata, mask)).measured
    if values.size == 0 or values.min() == values.max():
        return None
    return float(values.min()), float(values.max())
