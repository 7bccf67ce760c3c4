"""A PSF from a picture of beads: which of its bright points are single, whole beads."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tilerestore.calibration.averaging import Bead, average, distances, misfits
from tilerestore.calibration.spots import Spots, around, find_spots, is_lobe
from tilerestore.calibration.survey import Picture
from tilerestore.core.windows import (
    Window,
    clip,
    contains,
    grow,
    origin_of,
    shape_of,
    whole,
    within,
)
from tilerestore.errors import InputError
from tilerestore.psf.kernel import Floats, check_size, standardise
from tilerestore.psf.measures import FWHM_PER_SIGMA, noise_gain

BLOCK_VOXELS = 1 << 22
MAX_BEADS = 200
MAX_VOXELS = 1 << 24
"""The limit for all the cut-outs together."""
WIDTH_SAMPLE = 25
"""Spots from which the width of a bead is first judged."""

# Distances in FWHM, along z, y and x.
REACH = np.array([5, 7, 7])
CLEAR_OF_BORDER = np.array([0.8, 1.5, 1.5])
CLEAR_OF_OTHERS = 3
MASKED = 2

MAX_CLUTTER = 0.04
"""The unevenness around a bead, noise aside, as a share of its height."""
MISFIT_FLOOR, MISFIT_SPREAD = 0.003, 3
"""A bead is misshapen if its misfit is above the floor and this many times the typical one."""
MAX_MISFIT = 0.02
"""Beads are copies of each other: the share of a typical one's energy that may differ."""
MIN_SHARE = 0.1
"""At least this share of the bright points must be single beads."""

NO_POINTS = "no small, bright point stands out from the background"


@dataclass(frozen=True, eq=False)
class BeadPsf:
    kernel: Floats
    used: int
    rejected: Counter[str]
    """The number of spots for each reason."""


def psf_from_beads(picture: Picture, size: Sequence[int] | None = None) -> BeadPsf:
    """`size` is the most that the kernel may span; by default it follows the beads' width."""
    widths = _typical_widths(picture)
    limit = np.array(picture.shape) // 2
    halves = _affordable(np.minimum(np.ceil(REACH[-len(widths) :] * widths), limit))
    kept = halves if size is None else np.minimum((np.array(size) - 1) // 2, limit)
    # A small cut-out would have no background to measure, so the PSF is cropped afterwards.
    halves = np.maximum(halves, kept)
    check_size((2 * halves + 1).tolist(), "around each bead")
    room = min(MAX_BEADS, max(1, MAX_VOXELS // math.prod(2 * halves + 1)))
    beads: list[Bead] = []
    rejected: Counter[str] = Counter()
    for block in picture.blocks(BLOCK_VOXELS):
        for found in _inspect(picture, block, widths, halves):
            if isinstance(found, str):
                rejected[found] += 1
            elif len(beads) < room:
                beads.append(found)
        if len(beads) == room:
            break
    doubtful = rejected["in clutter"] + rejected["too close together"]
    if not beads or (len(beads) < room and len(beads) < MIN_SHARE * doubtful):
        raise _no_beads(f"its bright points are {tally(rejected)}" if rejected else NO_POINTS)
    alike = _alike(beads, widths)
    rejected["clumped or misshapen"] = len(beads) - len(alike)
    kernel = average(alike, widths)[around(halves, kept)]
    return BeadPsf(standardise(kernel), len(alike), +rejected)


def tally(rejected: Counter[str]) -> str:
    return ", ".join(f"{reason} ({count})" for reason, count in rejected.most_common() if count)


def _no_beads(cause: str) -> InputError:
    return InputError(
        f"Found no usable beads: {cause}. Give a picture of sparse, unsaturated beads on a dark "
        "ground, point at them with --region, or use a model PSF."
    )


def _affordable(halves: Floats) -> NDArray[np.intp]:
    """Shrink the cut-out to the size of a block, which only very finely sampled PSFs exceed."""
    excess = max(1, math.prod(2 * halves + 1) / BLOCK_VOXELS) ** (1 / len(halves))
    return (halves / excess).astype(np.intp)


def _typical_widths(picture: Picture) -> Floats:
    """The FWHM of the brightest spots. Wide, faint beads only show after more smoothing."""
    smoothing = np.ones(len(picture.shape))
    widths = _widths_at(picture, smoothing)
    if widths is None:
        widths = _widths_at(picture, 3 * smoothing)
    if widths is None:
        raise _no_beads(NO_POINTS)
    again = _widths_at(picture, _smoothing(widths))
    return widths if again is None else again


def _widths_at(picture: Picture, smoothing: Floats) -> Floats | None:
    widths: dict[bool, list[Floats]] = {False: [], True: []}
    for block in picture.blocks(BLOCK_VOXELS):
        spots = find_spots(picture.read(block), smoothing)
        width_of = functools.partial(spots.widths, smoothing=smoothing)
        for index in _distinct(spots, width_of):
            if not spots.hot[index]:
                widths[bool(spots.saturated[index])].append(width_of(index))
            if len(widths[False]) == WIDTH_SAMPLE:
                return np.median(widths[False], axis=0)
    found = widths[False] or widths[True]
    return np.median(found, axis=0) if found else None


def _smoothing(widths: Floats) -> Floats:
    """Enough to find faint beads, too little to merge neighbours."""
    return np.maximum(0.6 * widths / FWHM_PER_SIGMA, 0.7)


def _distinct(spots: Spots, width_of: Callable[[int], Floats]) -> Iterator[int]:
    """The spots that are no side lobe of a taller one."""
    lobes = np.zeros(len(spots.points), bool)
    for index, point in enumerate(spots.points):
        if not lobes[index]:
            yield index
            if not spots.hot[index]:
                offsets = (spots.points - point) / width_of(index)
                lobes |= is_lobe(offsets, spots.heights / spots.heights[index])


def _inspect(
    picture: Picture, block: Window, widths: Floats, halves: NDArray[np.intp]
) -> Iterator[Bead | str]:
    """For each spot in a block: its bead, or the reason for rejecting it."""
    window = clip(grow(block, halves.tolist()), picture.shape)
    spots = find_spots(picture.read(window), _smoothing(widths))
    distinct = np.fromiter(_distinct(spots, lambda _: widths), np.intp)
    clearance = np.ceil(CLEAR_OF_BORDER[-len(widths) :] * widths).astype(np.intp)
    for index in distinct[~spots.hot[distinct]]:
        point, others = spots.points[index], distinct[distinct != index]
        if not contains(block, around(point + origin_of(window), 0)):
            continue
        core = around(point, clearance)
        apart = np.linalg.norm((spots.points[others] - point) / widths, axis=1)
        if spots.saturated[index]:
            yield "saturated"
        elif not contains(whole(spots.light.shape), core) or np.isnan(spots.light[core]).any():
            yield "at the border"
        elif (apart < np.where(spots.hot[others], MASKED, CLEAR_OF_OTHERS)).any():
            yield "too close together"
        else:
            yield _cut_out(spots, index, others, widths, halves)


def _cut_out(
    spots: Spots, index: int, others: NDArray[np.intp], widths: Floats, halves: NDArray[np.intp]
) -> Bead | str:
    """Cut out one bead, with NaN beyond the image and over the cores of other spots."""
    box = around(spots.points[index], halves)
    inside = clip(box, spots.light.shape)
    light, smooth = (np.full(shape_of(box), np.nan, np.float32) for _ in range(2))
    light[within(inside, box)] = spots.light[inside]
    smooth[within(inside, box)] = spots.smooth[inside]
    neighbours = []
    for other in others[(np.abs(spots.points[others] - spots.points[index]) <= 2 * halves).all(1)]:
        offset = spots.points[other] - spots.points[index]
        radius = 1 if spots.hot[other] else widths * (MASKED + spots.saturated[other] / 2)
        near = clip(around(offset + halves, np.ceil(radius).astype(np.intp)), light.shape)
        light[near][distances(near, offset + halves, radius) <= 1] = np.nan
        if not spots.hot[other]:
            neighbours.append((offset, spots.heights[other] / spots.heights[index]))
    if _clutter(light, smooth, widths) > MAX_CLUTTER * spots.heights[index]:
        return "in clutter"
    return Bead(light, neighbours)


def _clutter(light: NDArray[np.float32], smooth: NDArray[np.float32], widths: Floats) -> float:
    """How much the ground around a bead varies in its own plane, beyond what noise explains."""
    middle = tuple(n // 2 for n in light.shape[:-2])
    plane, smoothed = light[middle].astype(float), smooth[middle].astype(float)
    radius = distances(whole(plane.shape), np.array(plane.shape) // 2, widths[-2:])
    ground = (radius > MASKED) & (radius < 2 * MASKED) & np.isfinite(plane)
    if ground.sum() < 8:
        return 0.0
    grain = np.var((plane - smoothed)[ground]) * noise_gain(_smoothing(widths))
    return math.sqrt(max(0, np.var(smoothed[ground]) - 4 * grain))


def _alike(beads: list[Bead], widths: Floats) -> list[Bead]:
    """Two beads that are too close to be told apart make a spot of another shape."""
    misfit, noise = misfits(beads, widths)
    excess = misfit - 2 * noise
    if np.median(excess) > MAX_MISFIT:
        raise _no_beads("its bright points differ in shape, as beads do not")
    limit = max(MISFIT_FLOOR, MISFIT_SPREAD * np.percentile(misfit, 35))
    return [bead for bead, own in zip(beads, excess, strict=True) if own <= limit]
