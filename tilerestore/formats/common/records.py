"""An `ImageInfo` as JSON and back, for the formats that have no place for all of it."""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from tilerestore.formats.common.metadata import Channel, Georeference, ImageInfo, Objective, Scale
from tilerestore.storage.documents import plain

ATTRIBUTE = "tilerestore"
"""The name under which a store or a DataArray holds the record."""

SCHEMA = 1
"""Increase this when a field changes its meaning. Adding a field does not need it."""


def to_record(info: ImageInfo) -> dict[str, Any]:
    return {"schema": SCHEMA, "image": plain(asdict(info))}


def from_record(record: Any) -> ImageInfo | None:
    """None, unless this is a record (or its JSON text) that this version can read."""
    try:
        record = json.loads(record) if isinstance(record, str) else record
        return _image(record["image"]) if record["schema"] == SCHEMA else None
    except (KeyError, TypeError, ValueError, AttributeError):
        return None


def _image(image: Mapping[str, Any]) -> ImageInfo:
    nodata, geo = image["nodata"], image["georeference"]
    return _build(
        ImageInfo,
        image,
        shape=tuple(image["shape"]),
        dtype=np.dtype(image["dtype"]),
        scales={axis: _build(Scale, scale) for axis, scale in image["scales"].items()},
        channels=tuple(map(_channel, image["channels"])),
        objective=_build(Objective, image["objective"]),
        nodata=float(nodata) if isinstance(nodata, str) else nodata,
        georeference=geo and _georeference(geo),
    )


def _channel(channel: Mapping[str, Any]) -> Channel:
    span = channel.get("display_range")
    return _build(Channel, channel, display_range=span and tuple(span))


def _georeference(geo: Mapping[str, Any]) -> Georeference:
    transform = geo["transform"] and tuple(geo["transform"])
    return _build(Georeference, geo, transform=transform, gcps=tuple(map(tuple, geo["gcps"])))


def _build(kind: Any, values: Mapping[str, Any], **converted: Any) -> Any:
    known = {field.name: values[field.name] for field in fields(kind) if field.name in values}
    return kind(**known | converted)
