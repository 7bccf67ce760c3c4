"""What OME-XML says about an image: voxel size, position, channels and optics."""

import math
from dataclasses import replace
from xml.etree.ElementTree import Element

from tilerestore.core.units import convert, unit_name
from tilerestore.formats.common.metadata import DESCRIPTION, Channel, ImageInfo, Objective, Scale
from tilerestore.formats.common.optics import immersion_index, modality_of

ACQUISITION_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "lightsheet": "SPIM",
    "two-photon": "MultiPhotonMicroscopy",
    "brightfield": "BrightField",
}
STEP_ATTRIBUTES = {
    "t": "TimeIncrement",
    "z": "PhysicalSizeZ",
    "y": "PhysicalSizeY",
    "x": "PhysicalSizeX",
}
ORIGIN_ATTRIBUTES = {"t": "DeltaT", "z": "PositionZ", "y": "PositionY", "x": "PositionX"}
CHANNEL_LENGTHS = {
    "emission_nm": ("EmissionWavelength", "nanometer"),
    "excitation_nm": ("ExcitationWavelength", "nanometer"),
    "pinhole_um": ("PinholeSize", "micrometer"),
}
_MODALITY_ATTRIBUTES = ("AcquisitionMode", "IlluminationType", "ContrastMethod")


def describe_ome(info: ImageInfo, root: Element, index: int) -> ImageInfo:
    """`info` with what the XML knows of its Image number `index`."""
    image = root.findall("{*}Image")[index]
    pixels = _child(image, "Pixels")
    bits = int(_number(pixels, "SignificantBits") or 0)
    text = _child(image, "Description").text
    return replace(
        info,
        tags={DESCRIPTION: text} if text else info.tags,
        name=image.get("Name") or None,
        scales=_scales(image, pixels, info),
        channels=_channels(pixels.findall("{*}Channel"), info),
        objective=_objective(root, _child(image, "ObjectiveSettings")),
        significant_bits=bits if 0 < bits < 8 * info.dtype.itemsize else info.significant_bits,
    )


def _child(parent: Element, tag: str) -> Element:
    child = parent.find("{*}" + tag)
    return Element(tag) if child is None else child


def _number(element: Element, name: str) -> float | None:
    try:
        value = float(element.get(name, ""))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _scales(image: Element, pixels: Element, info: ImageInfo) -> dict[str, Scale]:
    planes = pixels.iterfind("{*}Plane")
    first = next((p for p in planes if not any(_number(p, f"The{a}") for a in "ZCT")), Element(""))
    scales = {}
    for axis, name in STEP_ATTRIBUTES.items():
        step = _number(pixels, name)
        default = "s" if axis == "t" else "µm"
        unit = unit_name(pixels.get(f"{name}Unit", default)) if step else None
        origin, origin_unit = _origin(first, _child(image, "StageLabel"), axis)
        if not step and origin and axis not in info.axes:
            unit = origin_unit
        # A position in the stage's own "reference frame" is, in practice, in the pixels' unit.
        origin = convert(origin, origin_unit or unit, unit) or 0.0
        if step or origin:
            scales[axis] = Scale(abs(step or 1.0), origin, unit)
    return scales


def _origin(plane: Element, stage: Element, axis: str) -> tuple[float, str | None]:
    for element, name in ((plane, ORIGIN_ATTRIBUTES[axis]), (stage, axis.upper())):
        if (value := _number(element, name)) is not None:
            return value, unit_name(element.get(f"{name}Unit", "s" if axis == "t" else None))
    return 0.0, None


def _channels(elements: list[Element], info: ImageInfo) -> tuple[Channel, ...]:
    """One element may stand for all the samples of a pixel."""
    count = info.shape[1]
    if len(elements) == count:
        repeat = 1
    elif len(elements) * info.samples == count:
        repeat = info.samples
    else:
        return info.channels
    channels = tuple(_channel(elements[c // repeat], info.channel(c)) for c in range(count))
    return channels if any(channel != Channel() for channel in channels) else ()


def _channel(element: Element, channel: Channel) -> Channel:
    lengths = {}
    for field, (name, unit) in CHANNEL_LENGTHS.items():
        if value := _number(element, name):
            lengths[field] = convert(value, unit_name(element.get(f"{name}Unit", unit)), unit)
    rgba = _number(element, "Color")
    return replace(
        channel,
        name=element.get("Name") or element.get("Fluor") or None,
        colour=None if rgba is None else f"{int(rgba) >> 8 & 0xFFFFFF:06X}",
        modality=modality_of(*map(element.get, _MODALITY_ATTRIBUTES)),
        **lengths,  # type: ignore[arg-type]
    )


def _objective(root: Element, settings: Element) -> Objective:
    lenses = root.findall("{*}Instrument/{*}Objective")
    used = [lens for lens in lenses if lens.get("ID") == settings.get("ID")] or lenses
    lens = used[0] if len(used) == 1 else Element("")
    # The settings give the index of the medium in front of the lens, which is the immersion.
    index = _number(settings, "RefractiveIndex") or immersion_index(lens.get("Immersion"))
    return Objective(
        na=_number(lens, "LensNA") or None,
        immersion_index=index,
        magnification=_number(lens, "NominalMagnification") or None,
    )
