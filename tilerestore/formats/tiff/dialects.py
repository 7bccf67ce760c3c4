"""Voxel sizes, channels and optics as ImageJ, Zeiss, slide scanners and plain TIFF note them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import tifffile

from tilerestore.core.units import convert, unit_name
from tilerestore.formats.common.metadata import DESCRIPTION, Channel, ImageInfo, Objective, Scale
from tilerestore.formats.common.optics import display_range, number, objective_named, positive

PRINT_RESOLUTIONS = (
    1, 2.54, 25.4, 72, 75, 90, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 600,
)  # fmt: skip
"""Dots per inch that programs write when they know nothing of the size of a pixel."""
_RESOLUTION_UNITS = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}
_MICROMETER = "micrometer"
_NDPI_MAGNIFICATION, _NDPI_FOCUS_NM, _NDPI_FILTER, _NDPI_WAVELENGTH = 65421, 65424, 65434, 65451
LONGEST_ONE_PHOTON_NM = 700
"""An LSM excites with longer wavelengths only from a pulsed, two-photon laser."""


def describe_dialect(
    info: ImageInfo, file: tifffile.TiffFile, series: tifffile.TiffPageSeries, position: int
) -> ImageInfo:
    key = series.keyframe
    info = replace(info, scales=_from_resolution(key))
    if file.is_lsm:
        return _lsm(info, file.lsm_metadata or {}, position)
    if file.is_imagej:
        return _imagej(info, file.imagej_metadata or {}, key)
    if file.is_svs:
        return _aperio(info, key.description)
    if file.is_ndpi:
        return _hamamatsu(info, series)
    if file.is_qpi:
        return _akoya(info, series)
    if series.kind == "shaped":  # users give tifffile ImageJ's keys, with or without imagej=True
        notes = (file.shaped_metadata or ({},))[0] if len(file.series) == 1 else {}
        return replace(_imagej(info, notes, key), name=str(series.name) or None)
    return info


def _steps(key: tifffile.TiffPage) -> dict[str, float]:
    ratios = {"y": key.tags.valueof(283), "x": key.tags.valueof(282)}
    return {
        axis: ratio[1] / ratio[0]
        for axis, ratio in ratios.items()
        if isinstance(ratio, tuple) and min(ratio) > 0
    }


def _from_resolution(key: tifffile.TiffPage) -> dict[str, Scale]:
    unit = _RESOLUTION_UNITS.get(key.tags.valueof(296, 2))
    scales = {}
    for axis, step in _steps(key).items():
        inches, micrometers = convert(step, unit, "inch"), convert(step, unit, _MICROMETER)
        if (
            inches
            and micrometers
            and all(abs(dpi * inches - 1) > 0.002 for dpi in PRINT_RESOLUTIONS)
        ):
            scales[axis] = Scale(micrometers, unit=_MICROMETER)
    return scales


def with_channels(info: ImageInfo, **columns: Sequence[Any]) -> ImageInfo:
    """Set each field for which there is one value per channel."""
    count = info.shape[1]
    known = {name: values for name, values in columns.items() if len(values) == count}
    channels = tuple(
        replace(info.channel(c), **{name: values[c] for name, values in known.items()})
        for c in range(count)
    )
    return replace(info, channels=channels) if any(c != Channel() for c in channels) else info


def _hex(rgb: Any) -> str:
    return bytes(map(int, rgb[:3])).hex().upper()


def _imagej(info: ImageInfo, notes: Mapping[str, Any], key: tifffile.TiffPage) -> ImageInfo:
    scales = dict(info.scales)
    if "unit" in notes:
        steps = _steps(key) if key.is_imagej or key.resolution != (1, 1) else {}
        if "spacing" in notes or (key.is_imagej and "z" in info.axes):
            steps["z"] = abs(number(notes.get("spacing", 1)))
        for axis, step in steps.items():
            unit = unit_name(notes.get(f"{axis}unit", notes["unit"]))
            origin = -number(notes.get(f"{axis}origin")) * step or 0.0
            if step and (key.is_imagej or axis not in scales):
                scales[axis] = Scale(step, origin, unit)
    if interval := number(notes.get("finterval")):
        scales["t"] = Scale(interval, unit=unit_name(notes.get("tunit", "s")))
    info = replace(info, scales=scales)
    return _imagej_channels(info, notes, key) if key.is_imagej and info.samples == 1 else info


def _imagej_channels(
    info: ImageInfo, notes: Mapping[str, Any], key: tifffile.TiffPage
) -> ImageInfo:
    count = info.shape[1]
    tables, labels = (_as_list(notes.get(name)) for name in ("LUTs", "Labels"))
    colours = [_hex(table[:, -1]) for table in tables]
    if not colours and key.colormap is not None:
        top = key.colormap[:, min(255, key.colormap.shape[1] - 1)]
        colours = [_hex(top >> 8 if key.colormap.max() > 255 else top)]
    # Labels belong to planes. They name the channels if they repeat with them.
    names = (
        labels[:count] if count > 1 and labels == labels[:count] * (len(labels) // count) else []
    )
    is_linear = notes.get("cf") == 0 and number(notes.get("c1")) != 0
    calibrated = count if is_linear else 0
    ends = list(notes.get("Ranges", (notes.get("min"), notes.get("max"))))
    return with_channels(
        info,
        colour=colours,
        display_range=list(map(display_range, ends[::2], ends[1::2])),
        name=[name or None for name in names],
        scale=[number(notes.get("c1"))] * calibrated,
        offset=[number(notes.get("c0"))] * calibrated,
    )


def _as_list(value: Any) -> list[Any]:
    """tifffile unwraps a list of one."""
    return [] if value is None else value if isinstance(value, list) else [value]


def _lsm(info: ImageInfo, notes: Mapping[str, Any], position: int) -> ImageInfo:
    scales = {}
    places = max(notes.get("Positions", ()), notes.get("TilePositions", ()), key=len)
    is_placed = len(places) == max(1, notes.get("DimensionP", 1)) * max(
        1, notes.get("DimensionM", 1)
    )
    for column, axis in enumerate("xyz"):
        step = number(notes.get(f"VoxelSize{axis.upper()}"))
        origin = places[position][column] if is_placed else notes.get(f"Origin{axis.upper()}")
        if step > 0 and axis in info.axes:
            scales[axis] = Scale(step * 1e6, number(origin) * 1e6, _MICROMETER)
    if interval := number(notes.get("TimeIntervall")):
        scales["t"] = Scale(interval, unit="second")
    scan, looks = notes.get("ScanInformation", {}), notes.get("ChannelColors", {})
    detectors = [
        (detector, [light.get("Wavelength") for light in track.get("IlluminationChannels", ())])
        for track in scan.get("Tracks", ())
        for detector in track.get("DetectionChannels", ())
        if track.get("Acquire") and detector.get("Acquire")
    ]
    # Channels are stored as the samples of an "RGB" pixel, whatever they are.
    info = replace(info, scales=scales, samples=1, channels=())
    return with_channels(
        replace(info, objective=objective_named(scan.get("Objective", ""))),
        name=looks.get("ColorNames", ()),
        colour=[_hex(colour) for colour in looks.get("Colors", ())],
        emission_nm=[
            number(sum(band)) / 2 * 1e9 or None for band in notes.get("ChannelWavelength", ())
        ],
        excitation_nm=[lights[0] if len(lights) == 1 else None for _, lights in detectors],
        pinhole_um=[detector.get("PinholeDiameter") or None for detector, _ in detectors],
        modality=[_lsm_modality(detector, lights) for detector, lights in detectors],
    )


def _lsm_modality(detector: Mapping[str, Any], wavelengths: Sequence[Any]) -> str:
    if re.match(r"ChD|T.?PMT", str(detector.get("ChannelName"))):  # the transmitted-light detector
        return "brightfield"
    is_infrared = wavelengths and min(map(number, wavelengths)) > LONGEST_ONE_PHOTON_NM
    return "two-photon" if is_infrared else "confocal"


def _aperio(info: ImageInfo, description: str) -> ImageInfo:
    notes = dict(re.findall(r"\|\s*([^|=]+?)\s*=\s*([^|]*)", description))
    step = number(notes.get("MPP", "").replace(",", "."))
    # MPP is one figure. The resolution tags, if they agree with it, also give a pixel's height.
    is_tagged = math.isclose(info.scale("x").step, step, rel_tol=1e-6) and "y" in info.scales
    scales = dict.fromkeys("yx", Scale(step, unit=_MICROMETER))
    return replace(
        info,
        scales=info.scales if is_tagged or step <= 0 else scales,
        tags={DESCRIPTION: notes["Description"]} if "Description" in notes else info.tags,
        objective=Objective(magnification=number(notes.get("AppMag")) or None),
        name=notes.get("Filename"),
    )


def _hamamatsu(info: ImageInfo, series: tifffile.TiffPageSeries) -> ImageInfo:
    tags, scales = series.keyframe.tags, dict(info.scales)
    focus = [number(page.aspage().tags.valueof(_NDPI_FOCUS_NM)) for page in series if page]
    if "z" in info.axes and (depth := abs(focus[-1] - focus[0])):
        scales["z"] = Scale(depth / (len(series) - 1) / 1000, unit=_MICROMETER)
    lens = Objective(magnification=positive(tags.valueof(_NDPI_MAGNIFICATION)))
    return with_channels(
        replace(info, scales=scales, objective=lens),
        name=[str(tags.valueof(_NDPI_FILTER) or "").strip() or None] * info.shape[1],
        emission_nm=[positive(tags.valueof(_NDPI_WAVELENGTH))] * info.shape[1],
    )


def _akoya(info: ImageInfo, series: tifffile.TiffPageSeries) -> ImageInfo:
    """A QPTIFF has XML on each page. `Name` is the filter's, and `Biomarker` what was stained."""
    try:
        pages = [fromstring(page.aspage().description) for page in series if page]
    except ParseError:
        return info

    def text(page: Element, *paths: str) -> str:
        nodes = (node for path in paths for node in page.iterfind(path))
        found = (part.strip() for node in nodes for part in node.itertext())
        return next((part for part in found if part not in ("", "None")), "")

    power = re.match(r"\d+\.?\d*", text(pages[0], "Objective", ".//Magnification"))
    info = replace(info, objective=Objective(magnification=positive(power and power[0])))
    colours = [[min(int(n), 255) for n in re.findall(r"\d+", text(p, "Color"))] for p in pages]
    return with_channels(
        info,
        name=[text(page, "Biomarker", "Name") or None for page in pages],
        colour=[_hex(rgb) if len(rgb) == 3 else None for rgb in colours],
    )
