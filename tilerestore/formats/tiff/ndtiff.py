"""Micro-Manager's NDTiff: a folder of TIFFs, with an index of where each plane lies."""

import itertools
import json
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import tifffile

from tilerestore.errors import InputError, truncated, warn
from tilerestore.formats.common.limits import missing_member
from tilerestore.formats.common.metadata import ImageInfo, Scale
from tilerestore.formats.common.optics import display_range, number, objective_named, positive
from tilerestore.formats.common.tiff_header import check_end
from tilerestore.formats.tiff.contents import Contents, ListedImage, LoadedImage
from tilerestore.formats.tiff.dialects import with_channels
from tilerestore.formats.tiff.pages import raw_page, stored_dtype
from tilerestore.formats.tiff.stack import Stack
from tilerestore.storage.documents import holds
from tilerestore.storage.locations import Location

INDEX = "NDTiff.index"
_SIGNATURE = struct.pack("<I", 483729)
_LETTERS = {"time": "T", "channel": "C", "z": "Z"}
"""Each place on any other axis, such as position, row or column, is a separate image."""


class _Plane(NamedTuple):
    place: dict[str, Any]
    file: str
    offset: int
    width: int
    height: int
    pixel_type: int
    compression: int
    notes_offset: int
    notes_length: int
    notes_compression: int


def first_file(folder: Location) -> Location:
    first = next(_planes(folder / INDEX), None)
    if first is None:
        raise truncated(folder / INDEX, "it lists no plane")
    return _member(folder / INDEX, first.file)


def list_ndtiff_images(file: tifffile.TiffFile, location: Location) -> Contents | None:
    """None for any other TIFF."""
    file.filehandle.seek(8)
    if file.filehandle.read(4) != _SIGNATURE or not holds(location.parent, INDEX):
        return None
    groups: dict[str, list[_Plane]] = defaultdict(list)
    for plane in _planes(location.sibling(INDEX)):
        others = sorted(item for item in plane.place.items() if item[0] not in _LETTERS)
        groups[" ".join(f"{axis} {index}" for axis, index in others)].append(plane)
    if not any(plane.file == location.name for group in groups.values() for plane in group):
        return None  # the index is that of other files
    images = [
        ListedImage(name, partial(_load, file, location, own)) for name, own in groups.items()
    ]
    return Contents("ndtiff", images)


def _planes(index: Location) -> Iterator[_Plane]:
    data, at = index.read(), 0
    while any(data[at : at + 4]):  # an index that was not closed ends in zeros
        try:
            texts = []
            for _ in range(2):
                (length,) = struct.unpack_from("<I", data, at)
                texts.append(data[at + 4 : at + 4 + length].decode())
                at += 4 + length
            plane = _Plane(
                dict(json.loads(texts[0])), texts[1], *struct.unpack_from("<8I", data, at)
            )
        except (struct.error, ValueError, TypeError) as error:
            raise truncated(index, f"an entry cannot be read ({error})") from error
        at += 32
        yield plane


def _member(location: Location, name: str) -> Location:
    if "/" in name or "\\" in name or not location.sibling(name).is_file():
        raise missing_member(location, name)
    return location.sibling(name)


def _axes(planes: list[_Plane]) -> dict[str, list[Any]]:
    """The values along each axis, the slowest axis first. Names keep the order of acquisition."""
    columns = {axis: [plane.place.get(axis) for plane in planes] for axis in _LETTERS}
    changes = {a: sum(p != q for p, q in itertools.pairwise(v)) for a, v in columns.items()}
    axes = {
        axis: list(dict.fromkeys(columns[axis]))
        for axis in sorted(changes, key=changes.__getitem__)
    }
    return {
        axis: sorted(values) if all(isinstance(v, int) for v in values) else values
        for axis, values in axes.items()
    }


def _load(file: tifffile.TiffFile, location: Location, planes: list[_Plane]) -> LoadedImage:
    key, axes = file.pages.first, _axes(planes)
    forms = {(plane.height, plane.width, plane.pixel_type, plane.compression) for plane in planes}
    if forms != {(*key.shaped[2:4], planes[0].pixel_type, 0)}:
        raise InputError(f"The planes of {location} differ in size or type. Export each camera's.")
    found = {tuple(map(plane.place.get, axes)): plane for plane in planes}
    times = axes["time"]
    last = itertools.product(*(axes | {"time": times[-1:]}).values())
    if len(times) > 1 and not all(place in found for place in last):
        warn(f"{location} was stopped early: its last time point is not whole, and is left out.")
        times.pop()
    ordered = []
    for place in itertools.product(*axes.values()):
        if place not in found:
            raise truncated(location, f"it has no plane at {dict(zip(axes, place, strict=True))}")
        ordered.append(found[place])
    members = {name: _member(location, name) for name in dict.fromkeys(p.file for p in ordered)}
    for name, member in members.items():
        end = max(plane.offset for plane in ordered if plane.file == name) + key.nbytes
        check_end(end, member.stat()[0], member)
    dtype = stored_dtype(key, location)
    pages = [raw_page(members[p.file], tuple(key.shaped), dtype, p.offset) for p in ordered]
    outer = {_LETTERS[axis]: len(values) for axis, values in axes.items() if len(values) > 1}
    return LoadedImage(
        Stack.of((*outer.values(), *key.shape), pages),
        "".join(outer) + key.axes,
        key,
        partial(_describe, file=file, location=location, axes=axes, planes=found),
        1,
        [],
    )


def _json(data: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(data.rstrip(b"\0")))
    except (ValueError, TypeError):
        return {}


def _describe(
    info: ImageInfo,
    file: tifffile.TiffFile,
    location: Location,
    axes: dict[str, list[Any]],
    planes: dict[tuple[Any, ...], _Plane],
) -> ImageInfo:
    def notes_at_end_of(axis: str | None) -> dict[str, Any]:
        plane = planes[tuple(values[-(name == axis)] for name, values in axes.items())]
        return _json(location.sibling(plane.file).read(plane.notes_offset, plane.notes_length))

    def step(axis: str, *names: str) -> float:
        last, gaps = notes_at_end_of(axis), max(len(axes[axis]) - 1, 1)
        spans = (abs(number(last.get(name)) - number(first.get(name))) for name in names)
        return float(f"{next(filter(None, spans), 0) / gaps:.9g}")

    first, summary = notes_at_end_of(None), (file.micromanager_metadata or {}).get("Summary", {})
    width = first.get("PixelSizeUm") or first.get("PixelSize_um") or summary.get("PixelSize_um")
    steps = {
        "t": step("time", "ElapsedTime-ms") / 1000,
        "z": step("z", "ZPosition_um_Intended", "ZPositionUm")
        or abs(number(summary.get("z-step_um"))),
        **dict.fromkeys("yx", positive(width)),
    }
    scales = {
        axis: Scale(size, unit="second" if axis == "t" else "micrometer")
        for axis, size in steps.items()
        if size and axis in info.axes
    }
    info = replace(
        info, scales=scales, objective=objective_named(str(first.get("Objective-Label")))
    )
    return _with_display(info, location, axes["channel"])


def _with_display(info: ImageInfo, location: Location, names: list[Any]) -> ImageInfo:
    file = location.sibling("display_settings.txt")
    settings = _json(file.read()) if holds(location.parent, file.name) else {}
    looks = [own if isinstance(own := settings.get(name), dict) else {} for name in names]
    colours = [look.get("Color") for look in looks]
    return with_channels(
        info,
        name=[name if isinstance(name, str) and name else None for name in names],
        colour=[f"{c & 0xFFFFFF:06X}" if isinstance(c, int) else None for c in colours],
        display_range=[display_range(look.get("Min"), look.get("Max")) for look in looks],
    )
