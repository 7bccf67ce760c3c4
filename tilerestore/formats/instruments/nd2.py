"""Nikon ND2, through nd2. Each stage position is an image."""

import contextlib
import math
import mmap
import threading
from functools import partial
from typing import Any

import nd2
import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Window
from tilerestore.errors import truncated, warn
from tilerestore.formats.common import optics
from tilerestore.formats.common.limits import check_shape
from tilerestore.formats.common.metadata import RGB, Channel, Objective
from tilerestore.formats.instruments.image import (
    Contents,
    StoredImage,
    each_place,
    local_path,
    scales_of,
)
from tilerestore.storage.locations import Location


def read_contents(location: Location, handles: contextlib.ExitStack) -> Contents:
    file = handles.enter_context(nd2.ND2File(local_path(location, handles)))
    check_shape(file.shape, location)
    loops = _finished_loops(file, location)
    points = next((e.parameters.points for e in file.experiment if e.type == "XYPosLoop"), [])
    others = {axis: n for axis, n in loops.items() if axis not in "TZ"}
    lock, images = threading.Lock(), []
    for name, place in each_place(others):
        point = points[place.get("P", 0)] if points else None
        name = name.replace("P ", "position ")
        if point and point.name and list(others) == ["P"]:
            name = point.name
        images.append((name, partial(_load, file, lock, loops, place, point)))
    return Contents("Nikon ND2", images)


def _finished_loops(file: Any, location: Location) -> dict[str, int]:
    """The length of each loop, the slowest first. nd2 reads a frame that is absent as zeros."""
    loops = {axis: n for axis, n in file.sizes.items() if axis not in "CYXS"}
    planned = math.prod(loops.values())
    stored = getattr(file._rdr, "_frame_offsets", range(file.attributes.sequenceCount))
    count = next((n for n in range(planned) if n not in stored), planned)
    if count < planned:
        outer = next(iter(loops), "")
        finished = count * loops.get(outer, 1) // planned
        if not finished or len(stored) > count:
            raise truncated(location, f"frame {count:,} of its {planned:,} is missing")
        warn(
            f"{location} was stopped early: {finished} of {loops[outer]} steps of {outer} are read."
        )
        loops[outer] = finished
    return loops


def _load(
    file: Any, lock: threading.Lock, loops: dict[str, int], place: dict[str, int], point: Any
) -> StoredImage:
    count, height, width, samples = (file.sizes.get(axis, 1) for axis in "CYXS")

    def read(t: int, channels: slice, z: int, box: Window) -> Array:
        at = place | {"T": t, "Z": z}
        number = np.ravel_multi_index([at[a] for a in loops] or [0], [*loops.values()] or [1])
        with lock:
            frame = file.read_frame(number).reshape(count, height, width, samples)
        part = frame[:, *box, ::-1]  # colours are stored as blue, green, red
        planes = np.array(np.moveaxis(part, -1, 1).reshape(-1, *part.shape[1:3])[channels])
        _release_pages(frame)
        return planes

    shape = (loops.get("T", 1), count * samples, loops.get("Z", 1), height, width)
    is_raw = not file.is_legacy and file.attributes.compressionType is None
    block = (1, shape[1], 1, *((1, 1) if is_raw else shape[3:]))
    metadata = _describe(file, samples, point)
    return StoredImage.of_planes(shape, file.dtype, read, block, metadata)


def _release_pages(frame: Any) -> None:
    """Pages of a memory map count as the process's memory until they are given back."""
    while isinstance(frame, np.ndarray):
        frame = frame.base
    if isinstance(frame, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        frame.madvise(mmap.MADV_DONTNEED)


def _describe(file: Any, samples: int, point: Any) -> dict[str, Any]:
    recorded = getattr(file.metadata, "channels", None)
    if not recorded:  # the JPEG 2000 files of NIS-Elements 2
        return {"channels": tuple(Channel(interpretation=c) for c in RGB if samples == 3)}
    volume, lens = recorded[0].volume, recorded[0].microscope
    calibrated = zip("xyz", volume.axesCalibration, volume.axesCalibrated, strict=True)
    steps = {axis: step for axis, step, is_known in calibrated if is_known}
    for loop in file.experiment:
        if loop.type in ("TimeLoop", "NETimeLoop"):
            phases = getattr(loop.parameters, "periods", [loop.parameters])
            periods = {phase.periodMs or phase.periodDiff.avg for phase in phases}
            steps["t"] = periods.pop() / 1000 if len(periods) == 1 else 0
    # The stage gives the centre of the field.
    middles = zip("xy", point.stagePositionUm if point else (), volume.voxelCount, strict=False)
    origins = {axis: middle - (n - 1) / 2 * steps.get(axis, 0) for axis, middle, n in middles}
    colours = RGB if samples == 3 else [None]
    return {
        "scales": scales_of(steps, origins),
        "objective": Objective(
            na=lens.objectiveNumericalAperture,
            immersion_index=lens.immersionRefractiveIndex,
            magnification=lens.objectiveMagnification,
        ),
        "channels": tuple(_channel(entry, colour) for entry in recorded for colour in colours),
        "samples": samples,
        "significant_bits": file.attributes.bitsPerComponentSignificant,
    }


def _channel(entry: Any, colour: str | None) -> Channel:
    light, flags = entry.channel, entry.microscope.modalityFlags
    modality = optics.modality_of(*flags, "fluorescence" in flags and "widefield")
    if colour:
        return Channel(interpretation=colour, modality=modality)
    return Channel(
        name=light.name or None,
        colour=bytes(light.color[:3]).hex().upper(),
        emission_nm=light.emissionLambdaNm,
        excitation_nm=light.excitationLambdaNm,
        pinhole_um=optics.positive(entry.microscope.pinholeDiameterUm),
        modality=modality,
    )
