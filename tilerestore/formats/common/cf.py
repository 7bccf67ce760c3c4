"""Converting `ImageInfo` to and from the CF (Climate and Forecast) metadata that xarray uses."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.units import unit_name
from tilerestore.errors import InputError
from tilerestore.formats.common.axes import Layout
from tilerestore.formats.common.metadata import (
    AXES,
    Channel,
    Georeference,
    ImageInfo,
    Scale,
    as_pixel,
)

Attributes = Mapping[str, Any]
Coordinate = tuple[NDArray[Any], Attributes]

GRID_MAPPING = "spatial_ref"
VALID = "valid"
"""The name of the stored mask, as a coordinate and in a store."""
_NODATA_NAMES = ("_FillValue", "missing_value", "nodata", "nodatavals")
_EVEN = 0.01
"""Coordinates are evenly spaced if none is further than this share of a step from its place."""


def unit_named(text: object) -> str | None:
    """Our spelling of a unit such as "µm", "metres", "degrees_east" or "days since 2000-01-01"."""
    if not text or str(text).lower() in ("pixel", "pixels", "px", "1"):
        return None
    word = re.split("[ _]", str(text).lower().replace("metre", "meter"))[0]
    return "degree" if word.startswith("deg") else unit_name(word) or str(text)


def is_north_up(geo: Georeference | None) -> bool:
    """Whether x depends on the column alone, and y on the row."""
    return geo is not None and geo.transform is not None and not any(geo.transform[1:4:2])


def physical_scale(info: ImageInfo, axis: str) -> Scale:
    """As `info.scale`, but in map units if there is a transform. If rotated, only the step."""
    geo = info.georeference
    if geo is None or geo.transform is None or axis not in "yx":
        return info.scale(axis)
    a, b, c, d, e, f = geo.transform
    if is_north_up(geo):
        step, corner = (a, c) if axis == "x" else (e, f)
    else:
        step, corner = math.hypot(a, d) if axis == "x" else math.hypot(b, e), 0.0
    return Scale(step, corner + step / 2, _map_unit(geo.crs))


def coordinate(info: ImageInfo, axis: str) -> Coordinate:
    """The centres of the pixels along t, z, y or x."""
    scale, geo = physical_scale(info, axis), info.georeference
    if geo is not None and axis in "yx" and not is_north_up(geo):
        scale = Scale(1, 0.5)  # in pixels from the corner, as a rotated transform and GCPs count
    values = scale.origin + scale.step * np.arange(info.shape[AXES.index(axis)], dtype=float)
    return values, {"axis": axis.upper()} | ({"units": scale.unit} if scale.unit else {})


def grid_mapping(geo: Georeference) -> dict[str, Any]:
    attributes: dict[str, Any] = {"crs_wkt": geo.crs, "spatial_ref": geo.crs} if geo.crs else {}
    if geo.transform is not None:
        a, b, c, d, e, f = map(float, geo.transform)
        attributes["GeoTransform"] = " ".join(map(repr, (c, a, b, f, d, e)))
    if geo.gcps:
        features = [
            {
                "type": "Feature",
                "properties": {"id": str(number), "info": "", "row": row, "col": col},
                "geometry": {"type": "Point", "coordinates": place},
            }
            for number, (row, col, *place) in enumerate(geo.gcps, 1)
        ]
        attributes["gcps"] = json.dumps({"type": "FeatureCollection", "features": features})
    if geo.rpcs:
        attributes["rpcs"] = json.dumps(dict(geo.rpcs))
    return attributes


def value_attributes(info: ImageInfo) -> dict[str, Any]:
    """What the pixels' values mean. CF has one scale for all bands; rioxarray adds lists."""
    attributes: dict[str, Any] = {}
    scalings = [(channel.scale, channel.offset) for channel in info.channels]
    if len(set(scalings)) > 1:
        attributes["scales"], attributes["offsets"] = zip(*scalings, strict=True)
    elif scalings and scalings[0] != (1, 0):
        attributes["scale_factor"], attributes["add_offset"] = scalings[0]
    if info.channel(0).unit and len({channel.unit for channel in info.channels}) == 1:
        attributes["units"] = info.channel(0).unit
    return attributes


def describe(
    layout: Layout,
    dtype: np.dtype[Any],
    attributes: Attributes,
    coordinates: Mapping[str, Coordinate],
    mapping: Attributes,
) -> ImageInfo:
    """From a variable's attributes, its coordinates by axis letter, and its grid mapping's."""
    dtype = dtype.newbyteorder("=")
    found = {axis: scale_of(*coordinates[axis]) for axis in "tzyx" if axis in coordinates}
    scales = {axis: scale for axis, scale in found.items() if scale is not None}
    geo = _georeference({**attributes, **mapping}, scales, layout.shape)
    if geo is not None:
        scales = {axis: scale for axis, scale in scales.items() if axis in "tz"}
    return ImageInfo(
        layout.shape,
        dtype,
        layout.axes,
        layout.guessed,
        scales={axis: scale for axis, scale in scales.items() if scale != Scale()},
        channels=_channels(attributes, coordinates.get("c"), layout.shape[1]),
        nodata=nodata_of(attributes, dtype),
        georeference=geo,
    )


def scale_of(values: NDArray[Any], attributes: Attributes) -> Scale | None:
    """None, unless the coordinates are evenly spaced numbers or times."""
    unit = unit_named(attributes.get("units", attributes.get("unit")))
    if values.dtype.kind in "mM":
        since = values - values[0] if values.dtype.kind == "M" else values
        values, unit = since / np.timedelta64(1, "s"), "second"
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return None
    first, last = float(values[0]), float(values[-1])
    if len(values) == 1:
        return Scale(1.0, first)
    step = float(f"{(last - first) / (len(values) - 1):.15g}")  # drops floating-point noise
    rounding = 2 * float(np.spacing(np.abs(values).max())) if values.dtype.kind == "f" else 0
    error = np.abs(values - (first + step * np.arange(len(values)))).max()
    return Scale(step, first, unit) if step and error <= _EVEN * abs(step) + rounding else None


def _georeference(
    mapping: Attributes, scales: Mapping[str, Scale], shape: tuple[int, ...]
) -> Georeference | None:
    stated = None
    if "GeoTransform" in mapping:
        numbers = mapping["GeoTransform"]
        c, a, b, f, d, e = map(float, numbers.split() if isinstance(numbers, str) else numbers)
        stated = (a, b, c, d, e, f)
    features = _parsed(mapping.get("gcps", {})).get("features", ())
    gcps = tuple(_control_point(feature) for feature in features)
    geo = Georeference(_crs(mapping), stated, gcps, _parsed(mapping.get("rpcs")))
    if geo == Georeference() and any(scales.get(a, Scale()).unit != "degree" for a in "yx"):
        return None
    if gcps or (stated and not is_north_up(geo)) or not {"y", "x"} <= set(scales):
        return geo
    a, c = _step_and_corner(scales["x"], shape[4], stated[0:3:2] if stated else None)
    e, f = _step_and_corner(scales["y"], shape[3], stated[4:6] if stated else None)
    transform = (a, 0.0, c, 0.0, e, f)
    return geo if transform == (1, 0, 0, 0, 1, 0) else replace(geo, transform=transform)


def _step_and_corner(
    scale: Scale, count: int, stated: tuple[float, float] | None
) -> tuple[float, float]:
    """Prefer the exact values of the GeoTransform, unless the coordinates show a later slice."""
    step, corner = stated or (scale.step, scale.origin - scale.step / 2)
    if abs(step - scale.step) * (count - 1) > _EVEN * abs(step):
        step = scale.step
    if abs(corner + step / 2 - scale.origin) > _EVEN * abs(step):
        corner = scale.origin - step / 2
    return step, corner


def _map_unit(wkt: str | None) -> str | None:
    """The horizontal axes' unit is the last that a WKT names before any vertical part."""
    units = re.findall(r'UNIT\["([^"]+)"', re.split("VERT_?C", wkt or "")[0])
    return unit_named(units[-1]) if units else None


def _crs(mapping: Attributes) -> str | None:
    gdal = mapping.get("_CRS") or {}
    names = ("crs_wkt", "spatial_ref", "proj:wkt2", "proj:code", "crs")
    stated = [mapping.get(name) for name in names] + [gdal.get("wkt"), gdal.get("url")]
    text = next((str(crs) for crs in stated if crs), None)
    if text is None or "[" in text:
        return text
    from rasterio.crs import CRS

    try:
        return str(CRS.from_user_input(text).to_wkt())
    except ValueError as error:
        raise InputError(f"The CRS {text!r} is not known. Give it as WKT or EPSG:code.") from error


def _parsed(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


def _control_point(feature: Mapping[str, Any]) -> tuple[float, ...]:
    x, y, z = [*feature["geometry"]["coordinates"], 0.0][:3]
    return feature["properties"]["row"], feature["properties"]["col"], x, y, z


def nodata_of(attributes: Attributes, dtype: np.dtype[Any]) -> float | None:
    for name in _NODATA_NAMES:
        stated = np.ravel(attributes.get(name, ())).tolist()
        if stated and stated[0] is not None and dtype.kind in "iuf":
            return as_pixel(stated[0] if isinstance(stated[0], int) else float(stated[0]), dtype)
    return None


def _channels(attributes: Attributes, labels: Coordinate | None, count: int) -> tuple[Channel, ...]:
    def each(default: Any, *names: str) -> list[Any]:
        stated = next((attributes[name] for name in names if name in attributes), default)
        values = np.ravel(stated).tolist()
        if len(values) == count:
            return values
        return [values[0] if len(values) == 1 else default] * count

    names = each(None, "long_name")
    if labels is not None and len(labels[0]) == count and labels[0].dtype.kind in "OSTU":
        names = [n.decode() if isinstance(n, bytes) else str(n) for n in labels[0].tolist()]
    elif len(set(names)) < count:
        names = [None] * count
    scales, offsets = each(1, "scale_factor", "scales"), each(0, "add_offset", "offsets")
    channels = tuple(
        Channel(name or None, scale=float(scale), offset=float(offset), unit=unit or None)
        for name, scale, offset, unit in zip(
            names, scales, offsets, each(None, "units"), strict=True
        )
    )
    return channels if any(channel != Channel() for channel in channels) else ()
