"""Imaris: an HDF5 file with one padded dataset for each time point and channel."""

import re
from datetime import datetime
from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.units import convert, unit_name
from tilerestore.core.windows import Window
from tilerestore.errors import truncated
from tilerestore.formats.common import optics
from tilerestore.formats.common.metadata import Channel, Objective
from tilerestore.formats.common.optics import number, positive
from tilerestore.formats.instruments.hdf5 import block_of
from tilerestore.formats.instruments.image import StoredImage, scales_of
from tilerestore.storage.locations import Location


def load_imaris(file: Any, location: Location) -> StoredImage:
    level, image = file["DataSet/ResolutionLevel 0"], _notes(file, "Image")
    times, count = _count(level, "TimePoint"), _count(level["TimePoint 0"], "Channel")
    datasets = {
        (t, c): level[f"TimePoint {t}/Channel {c}/Data"] for t, c in np.ndindex(times, count)
    }
    sides = [int(number(image[axis])) for axis in "ZYX"]
    if any(np.less(dataset.shape, sides).any() for dataset in datasets.values()):
        raise truncated(location, "it holds fewer pixels than its header says")
    outer = {axis: n for axis, n in zip("tcz", (times, count, sides[0]), strict=True) if n > 1}
    dtype = np.result_type(*{dataset.dtype for dataset in datasets.values()})

    def read(window: Window) -> Array:
        """Chunks span several planes, so each volume is read in one call."""
        spans = dict(zip(outer, window, strict=False))
        t, c, z = (spans.get(axis, slice(0, 1)) for axis in "tcz")
        volumes = [
            datasets[i, j][z, *window[-2:]]
            for i in range(t.start, t.stop)
            for j in range(c.start, c.stop)
        ]
        return np.reshape(volumes, [span.stop - span.start for span in window])

    depth, *plane = block_of(datasets[0, 0], location)
    block = (*(depth if axis == "z" else 1 for axis in outer), *plane)
    metadata = _describe(file, image, dict(zip("zyx", sides, strict=True)), times, count)
    return StoredImage((*outer.values(), *sides[1:]), [*outer, *"yx"], dtype, read, block, metadata)


def _count(group: Any, prefix: str) -> int:
    return sum(name.startswith(prefix) for name in group)


def _notes(file: Any, name: str) -> dict[str, str]:
    """Imaris stores each value as an array of single characters."""
    notes = {}
    for key, value in getattr(file["DataSetInfo"].get(name), "attrs", {}).items():
        parts = np.ravel(value).tolist()
        data = b"".join(p if isinstance(p, bytes) else str(p).encode() for p in parts)
        try:
            notes[key] = data.decode().strip("\0 ")
        except UnicodeDecodeError:
            notes[key] = data.decode("latin-1").strip("\0 ")
    return notes


def _numbers(text: str | None) -> list[float]:
    return [float(n) for n in re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", text or "")]


def _describe(
    file: Any, image: dict[str, str], sides: dict[str, int], times: int, count: int
) -> dict[str, Any]:
    unit = convert(1.0, unit_name(image.get("Unit") or "um"), "micrometer") or 0.0
    steps, origins = {}, {}
    for index, axis in enumerate("xyz"):  # the extent runs between the outer edges of the voxels
        low, high = (unit * number(image.get(f"Ext{end}{index}")) for end in ("Min", "Max"))
        steps[axis] = abs(high - low) / sides[axis]
        origins[axis] = round(low + steps[axis] / 2, 9)
    clock = _notes(file, "TimeInfo")
    try:
        first, last = (datetime.fromisoformat(clock[f"TimePoint{n}"]) for n in (1, times))
        steps["t"] = (last - first).total_seconds() / max(times - 1, 1)
    except (KeyError, ValueError):
        pass
    channels = [_notes(file, f"Channel {c}") for c in range(count)]
    shared = {key: value for key, value in (*channels[0].items(), *image.items()) if value}
    return {
        "name": image.get("Name") or None,
        "scales": scales_of(steps, origins),
        "channels": tuple(_channel(notes, image) for notes in channels),
        "objective": Objective(
            na=positive(shared.get("NumericalAperture")),
            immersion_index=positive(shared.get("RefractionIndexImmersion")),
            sample_index=positive(shared.get("RefractionIndexEmbedding")),
            magnification=positive(shared.get("LensPower", "").rstrip("xX")),
        ),
    }


def _channel(notes: dict[str, str], image: dict[str, str]) -> Channel:
    def wavelength(kind: str) -> float | None:
        found = _numbers(notes.get(f"LSM{kind}Wavelength", "").replace("-", " "))
        return positive(np.mean(found)) if found else None

    rgb, span = _numbers(notes.get("Color")), _numbers(notes.get("ColorRange"))
    colour = bytes(round(255 * min(max(part, 0), 1)) for part in rgb).hex().upper()
    name, emission, excitation = notes.get("Name"), wavelength("Emission"), wavelength("Excitation")
    if emission == excitation:  # the placeholder that Imaris writes when it knows neither
        emission = excitation = None
    return Channel(
        name=name if name and name != "(name not specified)" else None,
        colour=colour if len(rgb) == 3 else None,
        emission_nm=emission,
        excitation_nm=excitation,
        modality=optics.modality_of(notes.get("MicroscopeMode") or image.get("MicroscopeMode")),
        display_range=optics.display_range(*span) if len(span) == 2 else None,
    )
