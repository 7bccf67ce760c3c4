"""Describing a plain zarr array, with what xarray, rioxarray or GDAL stored about it."""

import base64
import struct
from typing import Any

import numpy as np
import zarr

from tilerestore.errors import warn
from tilerestore.formats.common import cf
from tilerestore.formats.common.axes import Layout
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.zarr.images import dimension_names
from tilerestore.formats.zarr.store import open_node
from tilerestore.storage.locations import Location


def describe_variable(array: zarr.Array, layout: Layout, group: Location | None) -> ImageInfo:
    """`group` is the one that holds the array, and so its coordinates."""
    attributes: dict[str, Any] = array.attrs.asdict()
    fill = _declared_fill(array, group is not None)
    if fill is not None:
        attributes["_FillValue"] = fill
    coordinates, mapping = {}, {}
    if group is not None:
        coordinates = _coordinates(array, layout, group)
        mapping = _grid_mapping(attributes, group)
    return cf.describe(layout, array.dtype, attributes, coordinates, mapping)


def mask_beside(array: zarr.Array, group: Location) -> Location | None:
    """The `valid` coordinate of a DataArray that came from `open` and was saved by xarray."""
    listed = cf.VALID in str(array.attrs.get("coordinates", "")).split()
    return group / cf.VALID if listed else None


def _declared_fill(array: zarr.Array, in_group: bool) -> Any:
    """The nodata value. Zarr's fill value counts as one only if xarray wrote it in format 2."""
    stated = array.attrs.get("_FillValue")
    if isinstance(stated, str) and len(stated) == 12 and stated.endswith("="):
        return struct.unpack("<d", base64.b64decode(stated))[0]
    by_xarray = in_group and "_ARRAY_DIMENSIONS" in array.attrs
    if stated is None and by_xarray and array.metadata.zarr_format == 2:
        return array.metadata.fill_value
    return stated


def _coordinates(array: zarr.Array, layout: Layout, group: Location) -> dict[str, cf.Coordinate]:
    coordinates: dict[str, cf.Coordinate] = {}
    for name, axis, size in zip(
        dimension_names(array) or (), layout.letters, array.shape, strict=False
    ):
        vector = open_node(group / name) if name else None
        if not isinstance(vector, zarr.Array) or vector.shape != (size,):
            continue
        values, attributes = np.asarray(vector[...]), vector.attrs.asdict()
        if values.dtype.kind in "iuf" and {"scale_factor", "add_offset"} & set(attributes):
            packing: Any = attributes
            values = values * float(packing.get("scale_factor", 1)) + packing.get("add_offset", 0)
        coordinates[axis] = (values, attributes)
        if axis in "tzyx" and cf.scale_of(values, attributes) is None:
            warn(f"The coordinate {name!r} of {group} is not evenly spaced, so no output keeps it.")
    return coordinates


def _grid_mapping(attributes: cf.Attributes, group: Location) -> dict[str, Any]:
    name = str(attributes.get("grid_mapping", cf.GRID_MAPPING)).split(":")[0]
    node = open_node(group / name)
    return {} if node is None else node.attrs.asdict()
