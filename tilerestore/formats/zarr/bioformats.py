"""bioformats2raw keeps the optics of all its images in one OME XML file at the store's root."""

import functools
import math
from dataclasses import replace
from xml.etree import ElementTree

from tilerestore.errors import warn
from tilerestore.formats.common.metadata import Channel, ImageInfo, Scale
from tilerestore.formats.common.ome_metadata import describe_ome
from tilerestore.formats.zarr.images import series_paths
from tilerestore.storage.documents import holds
from tilerestore.storage.locations import Location

OME_XML = "OME/METADATA.ome.xml"


def with_ome_xml(info: ImageInfo, root: Location, path: str) -> ImageInfo:
    """Add what the XML knows of the image at `path`. If they differ, the zarr metadata wins."""
    if not holds(root, OME_XML):
        return info
    try:
        xml = _parsed(root / OME_XML, (root / OME_XML).stat())
    except ElementTree.ParseError:
        warn(f"{root / OME_XML} is not valid XML, so wavelengths and optics are not known.")
        return info
    count = len(xml.findall("{*}Image"))
    paths = (series_paths(root) or [str(index) for index in range(count)])[:count]
    if path not in paths:
        return info
    other = describe_ome(info, xml, paths.index(path))
    scales = {axis: _scale(own, other.scale(axis)) for axis, own in info.scales.items()}
    channels = tuple(_channel(own, other.channel(i)) for i, own in enumerate(info.channels))
    if all(replace(channel, modality=None) == Channel() for channel in other.channels):
        other = replace(other, channels=())  # as in version 1, whose fingerprints must still match
    return replace(
        other,
        scales={**other.scales, **scales},
        channels=channels or other.channels,
        name=info.name or other.name,
    )


@functools.lru_cache(maxsize=1)
def _parsed(file: Location, _state: object) -> ElementTree.Element:
    """A plate's XML describes thousands of fields, which are opened one after another."""
    return ElementTree.fromstring(file.read())


def _scale(own: Scale, other: Scale) -> Scale:
    """The XML may add the unit, and the stage's position."""
    agrees = math.isclose(own.step, other.step) and own.unit in (None, other.unit)
    return other if agrees and not own.origin else own


def _channel(own: Channel, other: Channel) -> Channel:
    return replace(
        other,
        name=own.name or other.name,
        colour=own.colour or other.colour,
        display_range=own.display_range,
    )
