"""What the XML of a CZI file says: voxel size, position, channels and optics."""

import re
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from tilerestore.core.windows import Shape
from tilerestore.formats.common import optics
from tilerestore.formats.common.metadata import Channel, Objective
from tilerestore.formats.common.optics import number, positive
from tilerestore.formats.instruments.image import scales_of

_IMAGE = "Metadata/Information/Image"
_NOTHING = Element("")


def scene(root: Element, index: int | None) -> Element:
    return next(root.iterfind(f"{_IMAGE}/Dimensions/S/Scenes/Scene[@Index='{index}']"), _NOTHING)


def describe(
    root: Element, channels: Sequence[int], dtype: np.dtype[Any], index: int | None, shape: Shape
) -> dict[str, Any]:
    """Fields of `ImageInfo` for the scene `index`. `channels` are numbered as in the file."""
    steps = {
        axis: 1e6 * number(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{name}']/Value"))
        for axis, name in zip("zyx", "ZYX", strict=True)
    }
    steps["t"] = number(root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment"))
    centre = (scene(root, index).findtext("CenterPosition") or "").split(",")
    origins = {
        axis: number(middle) - (size - 1) / 2 * steps[axis]
        for axis, middle, size in zip("xy", centre, shape[::-1], strict=False)
        if middle
    }
    lens = _objective(root)
    recorded = dict(enumerate(root.iterfind(f"{_IMAGE}/Dimensions/Channels/Channel")))
    shown = dict(enumerate(root.iterfind("Metadata/DisplaySetting/Channels/Channel")))
    white = 1 if dtype.kind == "f" else np.iinfo(dtype).max
    return {
        "scales": scales_of(steps, origins),
        "objective": lens,
        "channels": [
            _channel(recorded.get(c, _NOTHING), shown.get(c, _NOTHING), lens, white)
            for c in channels
        ],
        "significant_bits": int(number(root.findtext(f"{_IMAGE}/ComponentBitCount"))),
    }


def _objective(root: Element) -> Objective:
    settings = next(root.iterfind(f"{_IMAGE}/ObjectiveSettings"), _NOTHING)
    wanted = next(settings.iterfind("ObjectiveRef"), _NOTHING).get("Id")
    lenses = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = [lens for lens in lenses if lens.get("Id") == wanted] or lenses
    lens = used[0] if len(used) == 1 else _NOTHING
    return Objective(
        na=positive(lens.findtext("LensNA")),
        immersion_index=positive(lens.findtext("ImmersionRefractiveIndex"))
        or positive(settings.findtext("RefractiveIndex"))
        or optics.immersion_index(lens.findtext("Immersion")),
        magnification=positive(lens.findtext("NominalMagnification")),
    )


def _channel(recorded: Element, shown: Element, lens: Objective, white: float) -> Channel:
    colour = shown.findtext("Color") or recorded.findtext("Color") or ""
    band = re.findall(r"\d+\.?\d*", recorded.findtext("DetectionWavelength/Ranges") or "")
    emission = positive(recorded.findtext("EmissionWavelength"))
    if emission is None and band:
        emission = positive(np.mean([float(edge) for edge in band]))
    words = map(recorded.findtext, ("AcquisitionMode", "IlluminationType", "ContrastMethod"))
    return Channel(
        name=recorded.get("Name") or shown.get("Name") or None,
        colour=colour[-6:].upper() if re.fullmatch(r"#([\dA-Fa-f]{2}){3,4}", colour) else None,
        emission_nm=emission,
        excitation_nm=positive(recorded.findtext("ExcitationWavelength")),
        pinhole_um=optics.pinhole_um(recorded.findtext("PinholeSizeAiry"), emission, lens),
        modality=optics.modality_of(*words),
        display_range=optics.display_range(
            *(white * number(shown.findtext(end)) for end in ("Low", "High"))
        ),
    )
