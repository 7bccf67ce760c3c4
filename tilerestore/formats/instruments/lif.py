"""Leica LIF. liffile finds the XML and the blocks of pixels, which are read by their strides."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Window
from tilerestore.errors import truncated
from tilerestore.formats.common.limits import check_shape
from tilerestore.formats.common.ranges import open_stream
from tilerestore.formats.common.raw import RawArray
from tilerestore.formats.instruments import lif_metadata
from tilerestore.formats.instruments.image import Contents, StoredImage, each_place
from tilerestore.storage.locations import Location

_AXES = {"1": "x", "2": "y", "3": "z", "4": "t", "5": "emission", "9": "excitation", "10": "tile"}
"""By the XML's DimID."""


def read_contents(location: Location, handles: contextlib.ExitStack) -> Contents:
    with open_stream(location) as stream, liffile.LifFile(stream) as file:
        root, blocks = file.xml_element, dict(file.memory_blocks)
    images = []
    for project in root.iterfind("Element"):
        for path, image, memory in _images(project, ""):
            axes = {
                _AXES.get(axis.attrib["DimID"], f"axis {axis.attrib['DimID']}"): axis
                for axis in image.iterfind("ImageDescription/Dimensions/DimensionDescription")
            }
            sizes = {name: int(axis.attrib["NumberOfElements"]) for name, axis in axes.items()}
            check_shape(list(sizes.values()), location)
            block = blocks.get(memory.attrib["MemoryBlockID"])
            if block is None:
                raise truncated(location, f"the pixels of {path!r} are missing")
            for name, place in each_place({a: n for a, n in sizes.items() if len(a) > 1}):
                load = partial(_load, location, image, axes, block, place)
                images.append((f"{path} {name}".strip(), load))
    return Contents("Leica LIF", images)


def _images(element: Element, path: str) -> Iterator[tuple[str, Element, Element]]:
    """liffile's own list keeps only the last of several images that have one name."""
    image, memory = element.find("Data/Image"), element.find("Memory")
    if image is not None and memory is not None and int(memory.get("Size", 0)):
        yield path, image, memory
    for child in element.iterfind("Children/Element"):
        yield from _images(child, f"{path}/{child.get('Name', '')}".lstrip("/"))


def _load(
    location: Location, image: Element, axes: dict[str, Element], block: Any, place: dict[str, int]
) -> StoredImage:
    def along(attribute: str, default: int) -> tuple[int, ...]:
        return tuple(int(axes[a].attrib[attribute]) if a in axes else default for a in "tzyx")

    channels = image.findall("ImageDescription/Channels/ChannelDescription")
    is_rgb = sorted(channel.get("ChannelTag", "") for channel in channels) == ["1", "2", "3"]
    if is_rgb:  # 1 is red, and blue may be stored first
        channels.sort(key=lambda channel: channel.attrib["ChannelTag"])
    start = block.offset + sum(i * int(axes[a].attrib["BytesInc"]) for a, i in place.items())
    sides = along("NumberOfElements", 1)
    stored = RawArray(location, start, sides, np.dtype("u1"), along("BytesInc", 0))
    arrays = [
        replace(stored, offset=start + int(channel.attrib["BytesInc"]), dtype=_dtype(channel))
        for channel in channels
    ]
    for array in arrays:
        array.check_fits()
        if array.end > block.offset + block.size:
            raise truncated(location, "an image has fewer pixels than its header says")

    def read(t: int, wanted: slice, z: int, box: Window) -> list[Array]:
        window = (slice(t, t + 1), slice(z, z + 1), *box)
        return [array.read(window)[0, 0] for array in arrays[wanted]]

    return StoredImage.of_planes(
        (sides[0], len(arrays), *sides[1:]),
        np.result_type(*(array.dtype for array in arrays)),
        read,
        (1,) * 5,
        lif_metadata.describe(image, axes, channels, is_rgb, place.get("tile", 0)),
    )


def _dtype(channel: Element) -> np.dtype[Any]:
    size = next(n for n in (1, 2, 4, 8) if int(channel.attrib["Resolution"]) <= 8 * n)
    return np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{size}")
