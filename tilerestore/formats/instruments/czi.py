"""Zeiss CZI, through pylibCZIrw. Each scene is an image, with its mosaic tiles put in place."""

import contextlib
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, fromstring

import numpy as np
from pylibCZIrw import czi

from tilerestore.core.planes import Array
from tilerestore.core.windows import Window, origin_of, shape_of
from tilerestore.errors import InputError, truncated, warn
from tilerestore.formats.common.metadata import RGB
from tilerestore.formats.instruments import czi_metadata
from tilerestore.formats.instruments.image import Contents, StoredImage, local_path
from tilerestore.storage.locations import Location

_TYPES = {
    "Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4",
    "Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4",
}  # fmt: skip
_OTHER_AXES = {
    "S": "scene", "B": "block", "V": "view", "I": "illumination", "R": "rotation", "H": "phase",
}  # fmt: skip
_MOST_CELLS = 2**24
"""A mosaic whose tiles' edges cut it into more cells than this is assumed to have gaps."""


class _Tile(NamedTuple):
    t: int
    c: int
    z: int
    box: tuple[int, int, int, int]
    """Top, left, bottom and right."""
    pixel_type: str


def read_contents(location: Location, handles: contextlib.ExitStack) -> Contents:
    file = handles.enter_context(czi.open_czi(str(local_path(location, handles))))
    groups: dict[tuple[int | None, ...], list[_Tile]] = defaultdict(list)

    def note(_: int, block: Any) -> bool:
        at, box = block.coordinate.to_dict(), block.logicalRect
        corners = (box.y, box.x, box.y + box.h, box.x + box.w)
        tile = _Tile(at.get("T", 0), at.get("C", 0), at.get("Z", 0), corners, block.pixelType.name)
        groups[tuple(map(at.get, _OTHER_AXES))].append(tile)
        return True

    file.enumerate_subblocks_subset(note, only_layer0=True)
    if not groups:
        raise InputError(f"{location} holds no pixels at full resolution. Export it from ZEN.")
    root = fromstring(file.raw_metadata or "<ImageDocument/>")
    varying = [a for i, a in enumerate(_OTHER_AXES) if len({key[i] for key in groups}) > 1]
    images = []
    for key in sorted(groups, key=lambda key: [index or 0 for index in key]):
        place = {a: i for a, i in zip(_OTHER_AXES, key, strict=True) if i is not None}
        words = {axis: f"{_OTHER_AXES[axis]} {place.get(axis, 0)}" for axis in varying}
        if "S" in words:
            words["S"] = czi_metadata.scene(root, place.get("S")).get("Name") or words["S"]
        load = partial(_load, file, root, place, groups[key], location)
        images.append((" ".join(words.values()), load))
    return Contents("Zeiss CZI", images)


def _load(
    file: Any, root: Element, place: dict[str, int], tiles: list[_Tile], location: Location
) -> StoredImage:
    types = dict(sorted({tile.c: tile.pixel_type for tile in tiles}.items()))
    if unknown := set(types.values()) - set(_TYPES):
        raise InputError(f"{location} has pixels of type {min(unknown)}. Export it as OME-TIFF.")
    # Colours are stored as blue, green, red.
    channels = [(c, s) for c, kind in types.items() for s in ((2, 1, 0) if "Bgr" in kind else [0])]
    times, depths = (
        range(min(v), max(v) + 1) for v in zip(*((b.t, b.z) for b in tiles), strict=True)
    )
    boxes = np.array([tile.box for tile in tiles])
    top, left = boxes[:, :2].min(0).tolist()
    bottom, right = boxes[:, 2:].max(0).tolist()
    covered: dict[tuple[int, int], set[tuple[int, ...]]] = defaultdict(set)
    for tile, box in zip(tiles, (boxes - (top, left, top, left)).tolist(), strict=True):
        covered[tile.t - times.start, tile.z - depths.start].add(tuple(box))
    if len({tile[:3] for tile in tiles}) < len(covered) * len(types):
        warn(f"{location} lacks some planes of some channels. They are read as zeros.")

    def read(t: int, wanted: slice, z: int, box: Window) -> list[Array]:
        roi = (left + box[1].start, top + box[0].start, *shape_of(box)[::-1])
        at = {**place, "T": times[t], "Z": depths[z]}
        planes = {
            c: file.read(roi, at | {"C": c}, place.get("S"), pixel_type=types[c])
            for c in {c for c, _ in channels[wanted]}
        }
        if any(plane.shape[:2] != shape_of(box) for plane in planes.values()):
            raise truncated(location, "a part of it cannot be decoded")
        return [planes[c][..., sample] for c, sample in channels[wanted]]

    shape = (len(times), len(channels), len(depths), bottom - top, right - left)
    has_gaps = len(covered) < shape[0] * shape[2] or not all(
        _fills(np.array(list(layout)), shape[3:])
        for layout in set(map(frozenset, covered.values()))
    )
    dtype = np.result_type(*(_TYPES[kind] for kind in types.values()))
    metadata = czi_metadata.describe(root, [c for c, _ in channels], dtype, place.get("S"), shape)
    metadata["channels"] = tuple(
        replace(channel, name=None, colour=None, interpretation=RGB[2 - sample])
        if "Bgr" in types[c]
        else channel
        for channel, (c, sample) in zip(metadata["channels"], channels, strict=True)
    )
    metadata["samples"] = samples = 3 if len(channels) == 3 * len(types) else 1
    block = (1, samples, 1, *(boxes[:, 2:] - boxes[:, :2]).max(0).tolist())
    mask = partial(_mask, {at: np.array(list(own)) for at, own in covered.items()})
    return StoredImage.of_planes(shape, dtype, read, block, metadata, mask if has_gaps else None)


def _fills(boxes: Array, sides: tuple[int, ...]) -> bool:
    """Whether the boxes cover the whole plane."""
    rows, columns = (np.unique([0, n, *boxes[:, i::2].ravel()]) for i, n in enumerate(sides))
    if len(rows) * len(columns) > _MOST_CELLS:
        return False
    cells = np.zeros((len(rows) - 1, len(columns) - 1), bool)
    for box in boxes:
        cells[slice(*rows.searchsorted(box[::2])), slice(*columns.searchsorted(box[1::2]))] = True
    return bool(cells.all())


def _mask(covered: dict[tuple[int, int], Array], window: Window) -> Array:
    """True where a tile was recorded."""
    t, _, z, *sides = shape_of(window)
    mask = np.zeros((t, 1, z, *sides), bool)
    for i, k in np.ndindex(t, z):
        boxes = covered.get((window[0].start + i, window[2].start + k), np.empty((0, 4), int))
        boxes = np.clip(boxes - origin_of(window[3:]) * 2, 0, sides * 2)
        for top, left, bottom, right in boxes[(boxes[:, 2:] > boxes[:, :2]).all(1)]:
            mask[i, 0, k, top:bottom, left:right] = True
    return mask
