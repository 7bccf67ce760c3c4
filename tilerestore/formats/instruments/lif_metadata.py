"""What the XML of a LIF image says: voxel size, position, channels and optics."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

from tilerestore.core.units import convert, unit_name
from tilerestore.formats.common import optics
from tilerestore.formats.common.metadata import RGB, Channel, Objective
from tilerestore.formats.common.optics import number, positive
from tilerestore.formats.instruments.image import scales_of

_COLOURS = {
    "red": "FF0000", "green": "00FF00", "blue": "0000FF", "cyan": "00FFFF", "magenta": "FF00FF",
    "yellow": "FFFF00", "gray": "FFFFFF",
}  # fmt: skip
_HARDWARE = "Attachment[@Name='HardwareSetting']"
_SCANNER = "ATLConfocalSettingDefinition"
_AIRY_NM = 580
"""The wavelength for which Leica gives the pinhole in Airy units, unless the file says another."""


def describe(
    image: Element,
    axes: Mapping[str, Element],
    channels: Sequence[Element],
    is_rgb: bool,
    tile: int,
) -> dict[str, Any]:
    """Fields of `ImageInfo`."""
    settings = _settings(image)
    lens = Objective(
        na=positive(settings.get("NumericalAperture")),
        immersion_index=positive(settings.get("RefractionIndex"))
        or optics.immersion_index(settings.get("Immersion")),
        magnification=positive(settings.get("Magnification"))
        or optics.objective_named(settings.get("Objective", "")).magnification,
    )
    if is_rgb:
        described = [Channel(interpretation=colour) for colour in RGB]
    else:
        found = _confocal_channels(image) or _camera_channels(image)
        if len(found) != len(channels):
            is_scanned = "PinholeAiry" in settings
            found = [Channel(modality="confocal" if is_scanned else None)] * len(channels)
        wavelength = settings.get("EmissionWavelengthForPinholeAiryCalculation", _AIRY_NM)
        pinhole = optics.pinhole_um(settings.get("PinholeAiry"), wavelength, lens)
        described = [
            replace(own, colour=_COLOURS.get(stored.get("LUTName", "").lower()), pinhole_um=pinhole)
            for own, stored in zip(found, channels, strict=True)
        ]
    tiles = image.findall("Attachment[@Name='TileScanInfo']/Tile")[tile : tile + 1]
    origins = {a: 1e6 * number(t.get(f"Pos{a.upper()}")) for t in tiles for a in "yx"}
    return {
        "scales": scales_of({a: _step(axes[a], a) for a in "tzyx" if a in axes}, origins),
        "objective": lens,
        "channels": tuple(described),
        "samples": 3 if is_rgb else 1,
        "significant_bits": max(int(channel.attrib["Resolution"]) for channel in channels),
    }


def _step(axis: Element, name: str) -> float | None:
    """The length runs from the centre of the first pixel to that of the last."""
    gaps = int(axis.attrib["NumberOfElements"]) - 1
    step = abs(number(axis.get("Length"))) / gaps if gaps else 0.0
    return convert(step, unit_name(axis.get("Unit")), "second" if name == "t" else "micrometer")


def _settings(image: Element) -> dict[str, str]:
    """LAS X keeps them as attributes of one element, and the older LAS AF as a list of records."""
    settings = {}
    for record in image.iterfind("Attachment[@Name='HardwareSettingList']//*[@Variant]"):
        name = record.get("Attribute") or record.get("Identifier", "").removeprefix("dbl")
        settings[name] = record.attrib["Variant"]
    for name in (_SCANNER, "ATLCameraSettingDefinition"):
        for element in image.iterfind(f"{_HARDWARE}/{name}"):
            settings |= element.attrib
    return settings


def _confocal_channels(image: Element) -> list[Channel]:
    """One for each active detector, in each step of a sequential scan."""
    main = image.findall(f"{_HARDWARE}/{_SCANNER}")
    steps = image.findall(f"{_HARDWARE}//LDM_Block_Sequential_List/{_SCANNER}") or main
    channels = []
    for step in steps:
        bands = {
            b.get("Channel"): b for s in (*main, step) for b in s.iterfind("Spectro/MultiBand")
        }
        lasers = [
            number(line.get("LaserLine"))
            for line in step.iterfind("AotfList/Aotf/LaserLineSetting")
            if positive(line.get("IntensityDev"))
        ]
        for detector in step.iterfind("DetectorList/Detector[@IsActive='1']"):
            band = bands.get(detector.get("Channel"))
            if band is None:
                kind = detector.get("Name", "") + detector.get("ScanType", "")
                is_transmitted = "Trans" in kind or "TLD" in kind
                channels.append(Channel(modality="brightfield" if is_transmitted else None))
                continue
            low, high = number(band.get("LeftWorld")), number(band.get("RightWorld"))
            channel = Channel(
                name=band.get("DyeName", "").removeprefix("Leica/") or None,
                emission_nm=positive((low + high) / 2),
                excitation_nm=max((line for line in lasers if line < high), default=None),
                modality="confocal",
            )
            channels.append(channel)
    return channels


def _camera_channels(image: Element) -> list[Channel]:
    channels = []
    for entry in image.iterfind(f"{_HARDWARE}/ATLCameraSettingDefinition//WideFieldChannelInfo"):
        is_transmitted = entry.get("ContrastingMethodName", "").startswith("TL")
        channel = Channel(
            name=entry.get("UserDefName") or entry.get("FluoCubeName") or None,
            emission_nm=positive(entry.get("EmissionWavelength")),
            modality="brightfield" if is_transmitted else "widefield",
        )
        channels.append(channel)
    return channels
