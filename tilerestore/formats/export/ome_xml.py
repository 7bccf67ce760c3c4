"""The OME-XML of an output."""

import json
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from tilerestore.core.units import LENGTHS, TIMES, unit_symbol
from tilerestore.formats.common.metadata import DESCRIPTION, ImageInfo
from tilerestore.formats.common.ome_metadata import (
    ACQUISITION_MODES,
    CHANNEL_LENGTHS,
    ORIGIN_ATTRIBUTES,
    STEP_ATTRIBUTES,
)
from tilerestore.formats.export.paging import Paging
from tilerestore.storage.documents import plain
from tilerestore.version import __version__

PIXEL_TYPES = {
    **{name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")},
    "float32": "float",
    "float64": "double",
}
_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def ome_xml(paging: Paging, provenance: Mapping[str, Any]) -> str:
    """To be stored as UTF-8: Bio-Formats rejects a unit such as "&#181;m"."""
    info = paging.info
    root = _root()
    lens = info.objective
    has_lens = lens.na or lens.magnification or lens.immersion_index
    if has_lens:
        instrument = _add(root, "Instrument", ID="Instrument:0")
        optics = {"LensNA": lens.na, "NominalMagnification": lens.magnification}
        _add(instrument, "Objective", ID="Objective:0", **optics)
    image = _add(root, "Image", ID="Image:0", Name=info.name)
    if DESCRIPTION in info.tags:
        _add(image, "Description").text = _NOT_XML.sub(" ", info.tags[DESCRIPTION])
    if has_lens:
        _add(image, "InstrumentRef", ID="Instrument:0")
        _add(image, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=lens.immersion_index)
    _add_pixels(image, paging)
    _add(image, "AnnotationRef", ID="Annotation:0")
    notes = _add(root, "StructuredAnnotations")
    pairs = _add(_add(notes, "MapAnnotation", ID="Annotation:0", Namespace="tilerestore"), "Value")
    for key, value in plain(provenance).items():
        text = value if isinstance(value, str) else json.dumps(value)
        _add(pairs, "M", K=key).text = _NOT_XML.sub(" ", text)
    return _DECLARATION + tostring(root, "unicode")


def series_xml(images: Sequence[ImageInfo]) -> str | None:
    """The index by which viewers find the images of a zarr store. None if OME lacks a type."""
    root = _root()
    for number, info in enumerate(images):
        if info.dtype.name not in PIXEL_TYPES:
            return None
        pixels = _add(
            _add(root, "Image", ID=f"Image:{number}", Name=info.name),
            "Pixels",
            ID=f"Pixels:{number}",
            DimensionOrder="XYZCT",
            Type=PIXEL_TYPES[info.dtype.name],
            **{f"Size{axis}": n for axis, n in zip("TCZYX", info.shape, strict=True)},
            **_steps(info),
        )
        for c in range(info.shape[1]):
            name = info.channel(c).name
            _add(pixels, "Channel", ID=f"Channel:{number}:{c}", Name=name, SamplesPerPixel=1)
        _add(pixels, "MetadataOnly")
    return _DECLARATION + tostring(root, "unicode")


def _root() -> Element:
    root = Element("OME", xmlns=_SCHEMA, Creator=f"tilerestore {__version__}")
    root.set("xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance")
    root.set("xsi:schemaLocation", f"{_SCHEMA} {_SCHEMA}/ome.xsd")
    return root


def _add(parent: Element, tag: str, **values: object) -> Element:
    given = {k: _NOT_XML.sub(" ", str(v)) for k, v in values.items() if v is not None}
    return SubElement(parent, tag, given)


def _add_pixels(image: Element, paging: Paging) -> None:
    info = paging.info
    pixels = _add(
        image,
        "Pixels",
        ID="Pixels:0",
        DimensionOrder="XY" + "".join(reversed(paging.counts)).upper(),
        Type=PIXEL_TYPES[info.dtype.name],
        BigEndian=str(sys.byteorder == "big").lower(),
        SignificantBits=info.significant_bits,
        Interleaved=str(paging.samples > 1 and not paging.is_planar).lower(),
        **{f"Size{axis}": n for axis, n in zip("TCZYX", info.shape, strict=True)},
        **_steps(info),
    )
    for page in range(paging.counts["c"]):
        attributes = _channel(paging, page)
        _add(
            pixels, "Channel", ID=f"Channel:0:{page}", SamplesPerPixel=paging.samples, **attributes
        )
    places = list(paging.places())
    _add(pixels, "TiffData", IFD=0, PlaneCount=len(places))
    if any(scale.origin for scale in info.scales.values()):
        for place in places:
            indices = {f"The{axis.upper()}": index for axis, index in place.items()}
            _add(pixels, "Plane", **indices, **_position(info, place))


def _symbol(info: ImageInfo, axis: str) -> str | None:
    """None where OME has no unit for the axis: it has one for pixels, but none for frames."""
    unit = info.scale(axis).unit
    if unit and unit in (TIMES if axis == "t" else LENGTHS):
        return unit_symbol(unit)
    return None if axis == "t" else "reference frame" if unit else "pixel"


def _steps(info: ImageInfo) -> dict[str, object]:
    values: dict[str, object] = {}
    for axis, name in STEP_ATTRIBUTES.items():
        scale, symbol = info.scale(axis), _symbol(info, axis)
        if symbol and (scale.unit or scale.step != 1):
            values |= {name: abs(scale.step), f"{name}Unit": symbol}
    return values


def _position(info: ImageInfo, place: Mapping[str, int]) -> dict[str, object]:
    values: dict[str, object] = {}
    for axis, name in ORIGIN_ATTRIBUTES.items():
        scale, symbol = info.scale(axis), _symbol(info, axis)
        if symbol and axis in info.scales:
            values |= {name: scale.origin + place.get(axis, 0) * scale.step, f"{name}Unit": symbol}
    return values


def _channel(paging: Paging, page: int) -> dict[str, object]:
    """What the samples of a page have in common."""
    samples = [paging.info.channel(page * paging.samples + s) for s in range(paging.samples)]

    def common(field: str) -> Any:
        values = {getattr(sample, field) for sample in samples}
        return values.pop() if len(values) == 1 else None

    colour = common("colour")
    return {
        "Name": common("name"),
        "AcquisitionMode": ACQUISITION_MODES.get(common("modality")),
        "Color": colour and int.from_bytes(bytes.fromhex(colour + "FF"), signed=True),
        **{name: common(field) for field, (name, _) in CHANNEL_LENGTHS.items()},
    }
