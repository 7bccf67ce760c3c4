"""The rows that `tilerestore info` prints for a file."""

import dataclasses
import math
import re

from tilerestore.core.units import shape_text, size_text
from tilerestore.formats.base import FileSource
from tilerestore.formats.common.metadata import AXES, Channel, Georeference, ImageInfo
from tilerestore.tiling.staging import needs_staging

MOST_CHANNELS = 24


def info_rows(source: FileSource) -> list[tuple[str, str]]:
    info = source.info
    shape = [info.shape[AXES.index(axis)] for axis in info.axes]
    guess = f" ({info.guessed.upper()} assumed: see --axes)" if info.guessed else ""
    size = size_text(math.prod(shape) * info.dtype.itemsize)
    rows = [
        *source.facts().items(),
        ("axes", info.axes.upper() + guess),
        ("shape", shape_text(shape)),
        ("type", f"{info.dtype}, {size} in all"),
    ]
    if needs_staging(source):
        rows.append(("reading", "cannot be read in tiles, so it is first copied to scratch space"))
    for axis, scale in info.scales.items():
        rows.append((f"{axis} step", f"{scale.step:g} {scale.unit or ''}".strip()))
    for index, channel in enumerate(info.channels[:MOST_CHANNELS]):
        if text := _channel_text(channel):
            rows.append((f"channel {index}", text))
    for name, value in dataclasses.asdict(info.objective).items():
        if value is not None:
            rows.append((name.replace("_", " "), f"{value:g}"))
    return rows + _hole_rows(info) + (_geo_rows(info.georeference) if info.georeference else [])


def _channel_text(channel: Channel) -> str:
    parts = [
        channel.name,
        channel.interpretation not in ("gray", "undefined") and channel.interpretation,
        channel.modality,
        channel.excitation_nm and f"excitation {channel.excitation_nm:g} nm",
        channel.emission_nm and f"emission {channel.emission_nm:g} nm",
        channel.pinhole_um and f"pinhole {channel.pinhole_um:.4g} µm",
        (channel.scale, channel.offset) != (1, 0)
        and f"scale {channel.scale:g}, offset {channel.offset:g}",
    ]
    return ", ".join(str(part) for part in parts if part)


def _hole_rows(info: ImageInfo) -> list[tuple[str, str]]:
    rows = [] if info.nodata is None else [("nodata", f"{info.nodata:g}")]
    return rows + [("mask", "stored")] * info.has_mask


def _crs_code(wkt: str) -> str:
    from rasterio.crs import CRS

    try:
        code = CRS.from_wkt(wkt).to_authority(confidence_threshold=90)
    except ValueError:
        return ""
    return f" ({':'.join(code)})" if code else ""


def _geo_rows(geo: Georeference) -> list[tuple[str, str]]:
    rows = []
    if geo.crs and (name := re.search(r'"([^"]*)"', geo.crs)):
        rows.append(("CRS", name[1] + _crs_code(geo.crs)))
    if geo.transform:
        rows.append(("transform", ", ".join(f"{value:.12g}" for value in geo.transform)))
    return (
        rows + [("GCPs", str(len(geo.gcps)))] * bool(geo.gcps) + [("RPCs", "yes")] * bool(geo.rpcs)
    )
