"""Converting `ImageInfo` to and from OME-Zarr's `multiscales` and `omero` attributes."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tilerestore.core.units import LENGTHS, TIMES
from tilerestore.formats.common.axes import Layout
from tilerestore.formats.common.cf import physical_scale, unit_named
from tilerestore.formats.common.metadata import AXES, Channel, ImageInfo, Scale, at_level
from tilerestore.formats.common.optics import display_range

_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_COLOURS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF", "alpha": "FFFFFF"}
_PALETTE = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
"""For channels with no colour of their own, since version 0.4 demands one."""


def attributes(
    info: ImageInfo, levels: int, contrasts: Sequence[tuple[float, float] | None], zarr_format: int
) -> dict[str, Any]:
    """The root's attributes: version 0.5 in zarr format 3, version 0.4 in format 2."""
    axes = Layout.ordered(info.axes, info.shape).letters
    multiscale = {
        "name": info.name or "restored",
        "axes": [_axis(axis, physical_scale(info, axis).unit) for axis in axes],
        "datasets": [_dataset(level, at_level(info, level), axes) for level in range(levels)],
        "type": "mean",
    }
    omero = {
        "channels": [_channel(info, index, span) for index, span in enumerate(contrasts)],
        "rdefs": {
            "model": "color" if info.shape[1] > 1 else "greyscale",
            "defaultT": 0,
            "defaultZ": info.shape[2] // 2,
        },
    }
    if zarr_format == 3:
        return {"ome": {"version": "0.5", "multiscales": [multiscale], "omero": omero}}
    version = {"version": "0.4"}
    return {"multiscales": [version | multiscale], "omero": version | omero}


def _axis(axis: str, unit: str | None) -> dict[str, str]:
    known = unit in (TIMES if axis == "t" else LENGTHS)
    return {"name": axis, "type": _TYPES[axis]} | ({"unit": unit} if unit and known else {})


def _dataset(level: int, info: ImageInfo, axes: str) -> dict[str, Any]:
    """Scales must be positive, so an axis that runs backwards (northing does) is negated."""
    scales = [physical_scale(info, axis) for axis in axes]
    steps = [float(abs(scale.step)) for scale in scales]
    origins = [float(scale.origin if scale.step > 0 else -scale.origin) for scale in scales]
    return {
        "path": str(level),
        "coordinateTransformations": [
            {"type": "scale", "scale": steps},
            {"type": "translation", "translation": origins},
        ],
    }


def _channel(info: ImageInfo, index: int, contrast: tuple[float, float] | None) -> dict[str, Any]:
    channel = info.channel(index)
    if info.dtype.kind == "f":
        low, high = contrast or (0.0, 1.0)
    else:
        low, high = np.iinfo(info.dtype).min, np.iinfo(info.dtype).max
    true_colour = info.is_rgb and info.dtype == np.uint8  # stretching would shift its hues
    start, end = (low, high) if contrast is None or true_colour else contrast
    start, end = channel.display_range or (start, end)
    low, high = min(low, start), max(high, end)
    usual = _PALETTE[index % len(_PALETTE)] if info.shape[1] > 1 else "FFFFFF"
    return {
        "label": channel.name or f"Channel {index}",
        "color": channel.colour or _COLOURS.get(channel.interpretation or "", usual),
        "active": not channel.is_alpha,
        "inverted": info.min_is_white,
        "window": {"min": low, "max": high, "start": start, "end": end},
    }


def block_of(root: Mapping[str, Any]) -> Mapping[str, Any]:
    """Where a group's OME attributes are, in any version."""
    return root["ome"] if isinstance(root.get("ome"), Mapping) else root


def axis_names(multiscale: Mapping[str, Any], count: int) -> list[str | None]:
    """An axis with a name that we do not know still tells its type."""
    by_type = {"time": "t", "channel": "c"}
    return [by_type.get(axis.get("type"), axis.get("name")) for axis in _axes(multiscale, count)]


def scales_of(multiscale: Mapping[str, Any], level: int, letters: str) -> dict[str, Scale]:
    steps, origins = np.ones(len(letters)), np.zeros(len(letters))
    for holder in (multiscale["datasets"][level], multiscale):
        for change in _flatten(holder.get("coordinateTransformations") or ()):
            if "scale" in change:
                steps, origins = steps * change["scale"], origins * change["scale"]
            if "translation" in change:
                origins = origins + change["translation"]
    units = [unit_named(axis.get("unit")) for axis in _axes(multiscale, len(letters))]
    found = zip(letters, map(Scale, steps.tolist(), origins.tolist(), units), strict=True)
    return {
        axis: scale
        for axis, scale in found
        if axis in "tzyx" and scale != Scale() and scale.step and math.isfinite(scale.step)
    }


def channels_of(block: Mapping[str, Any], count: int) -> tuple[Channel, ...]:
    """No channels, unless `omero` describes each."""
    entries = (block.get("omero") or {}).get("channels") or ()
    if len(entries) != count:
        return ()
    return tuple(
        Channel(_label(entry), _colour(entry), display_range=_window(entry)) for entry in entries
    )


def with_edits(recorded: ImageInfo, found: ImageInfo) -> ImageInfo:
    """Our recorded metadata, updated with any later edits to the standard OME attributes."""
    written = attributes(recorded, 1, [None] * recorded.shape[1], 3)["ome"]
    scales = dict(recorded.scales)
    written_scales = scales_of(written["multiscales"][0], 0, found.axes)
    for axis in found.axes:
        if found.scale(axis) != written_scales.get(axis, Scale()):
            scales[axis] = found.scale(axis)
    channels = recorded.channels
    looks = [(channel.name, channel.colour) for channel in found.channels]
    if looks not in ([], [(c.name, c.colour) for c in channels_of(written, recorded.shape[1])]):
        channels = tuple(
            replace(recorded.channel(index), name=channel.name, colour=channel.colour)
            for index, channel in enumerate(found.channels)
        )
    return replace(recorded, scales=scales, channels=channels)


def _axes(multiscale: Mapping[str, Any], count: int) -> list[Any]:
    """Versions before 0.3 have no axes, 0.3 has bare names, and 0.6 has coordinate systems."""
    holder = (multiscale.get("coordinateSystems") or [multiscale])[0]
    axes = holder.get("axes") or (AXES if count == len(AXES) else [{}] * count)
    if len(axes) != count:
        raise ValueError(f"it names {len(axes)} axes for an array that has {count}")
    return [{"name": axis} if isinstance(axis, str) else axis for axis in axes]


def _flatten(changes: Sequence[Any]) -> list[Any]:
    return [part for change in changes for part in change.get("transformations", [change])]


def _label(entry: Mapping[str, Any]) -> str | None:
    return None if entry.get("label") in (None, "") else str(entry["label"])


def _window(entry: Mapping[str, Any]) -> tuple[float, float] | None:
    window = entry.get("window")
    return (
        display_range(window.get("start"), window.get("end")) if isinstance(window, dict) else None
    )


def _colour(entry: Mapping[str, Any]) -> str | None:
    match = re.fullmatch("#?([0-9A-F]{6})([0-9A-F]{2})?", str(entry.get("color")).upper())
    return match[1] if match else None
