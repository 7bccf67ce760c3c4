"""Metadata for which TIFF has no standard tag, kept as JSON among GDAL's tags.

Other programs may change the image and copy the tag, so it never overrides a standard tag.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

from tilerestore.core.units import convert
from tilerestore.formats.common.metadata import Channel, ImageInfo, Scale
from tilerestore.formats.common.records import from_record, to_record

TAG = "TILERESTORE_IMAGE"
_BAND_FIELDS = ("name", "interpretation", "scale", "offset", "unit", "tags")
_IMAGE_FIELDS = ("name", "orientation", "min_is_white", "associated_alpha", "significant_bits")
_Described = TypeVar("_Described")


def leftover_tags(info: ImageInfo, has_bands: bool) -> dict[str, str]:
    """`has_bands`: whether each channel is a band, with the fields that GDAL keeps for one."""
    bare = ImageInfo(info.shape, info.dtype)
    blank = {name: getattr(Channel(), name) for name in _BAND_FIELDS if has_bands}
    channels = tuple(replace(channel, **blank) for channel in info.channels)
    left = replace(
        _filled(bare, info, _IMAGE_FIELDS),
        scales=info.scales,
        objective=info.objective,
        channels=channels if any(channel != Channel() for channel in channels) else (),
    )
    return {} if left == bare else {TAG: json.dumps(to_record(left), separators=(",", ":"))}


def describes_bands(info: ImageInfo) -> bool:
    """Whether any channel has a value in a field that GDAL keeps for a band."""
    return any(getattr(c, f) != getattr(Channel(), f) for c in info.channels for f in _BAND_FIELDS)


def with_leftovers(info: ImageInfo, tags: Mapping[str, str]) -> ImageInfo:
    try:
        left = from_record(json.loads(tags[TAG]))
    except (KeyError, ValueError):
        return info
    if left is None or left.shape != info.shape:
        return info
    agreeing = {a: s for a, s in left.scales.items() if _agree(info.scales.get(a), s)}
    channels = (_filled(info.channel(c), channel) for c, channel in enumerate(left.channels))
    return replace(
        _filled(info, left, _IMAGE_FIELDS),
        scales={**info.scales, **agreeing},
        objective=_filled(info.objective, left.objective),
        channels=tuple(channels) or info.channels,
    )


def _filled(found: _Described, left: Any, names: tuple[str, ...] | None = None) -> _Described:
    """`found`, with the values of `left` in the fields that are empty or at their default."""
    gaps = {
        field.name: getattr(left, field.name)
        for field in fields(left)
        if (names is None or field.name in names)
        and getattr(found, field.name) in (field.default, {})
    }
    return replace(found, **gaps)  # type: ignore[type-var]


def _agree(found: Scale | None, left: Scale) -> bool:
    """Whether the scale from the standard tags agrees with the more exact one that we recorded."""
    if found is None:
        return True
    step = convert(left.step, left.unit, found.unit) or left.step
    return math.isclose(found.step, abs(step), rel_tol=1e-5) and found.origin in (0, left.origin)
