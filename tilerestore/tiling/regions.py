"""Samples of parts of an image, for a blur that differs from part to part."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tilerestore.core.planes import Patch, Plane
from tilerestore.core.windows import Shape, Window, shape_of
from tilerestore.tiling.patches import TRIES_PER_PATCH, best_patches, even_steps

MOST_OVERLAP = 0.5
"""The share of a patch that another may cover."""
DRAWS_PER_TRY = 4


def region_patches(
    planes: Sequence[Plane],
    boxes: Sequence[Window],
    periods: Sequence[int | None],
    side: Shape,
    wanted: int,
) -> list[Patch]:
    """Patches in some boxes, or around them if they are small. Empty if nothing varies there.

    With a period, the boxes lie in the first field and stand for their places in every field.
    """
    tries = wanted * TRIES_PER_PATCH
    drawn = itertools.islice(_drawn(planes, boxes, periods, side), tries * DRAWS_PER_TRY)
    return best_patches(_apart(planes, drawn, side), wanted)


def _drawn(
    planes: Sequence[Plane], boxes: Sequence[Window], periods: Sequence[int | None], side: Shape
) -> Iterator[tuple[int, Shape]]:
    """A plane's number and a patch's corner, without end, spread evenly from the start."""
    shape, ndim = planes[0].shape, len(side)
    sizes = np.cumsum([float(math.prod(shape_of(box))) for box in boxes])
    steps = even_steps(2 + 2 * ndim)
    for n in itertools.count():
        *along, plane, which = (0.5 + n * steps) % 1
        box = boxes[np.searchsorted(sizes, which * sizes[-1])]
        axes = zip(box, periods, shape, side, along[:ndim], along[ndim:], strict=True)
        yield int(plane * len(planes)), tuple(itertools.starmap(_start, axes))


def _start(span: slice, period: int | None, size: int, side: int, place: float, turn: float) -> int:
    """A patch stays within one field, since the blur jumps at its edge."""
    room = span.stop - span.start - side
    start = span.start + (round(place * room) if room > 0 else room // 2)
    if period is not None:
        start = max(min(start, period - side), 0)
        start += period * int(turn * (max(size - side - start, 0) // period + 1))
    return max(min(start, size - side), 0)


def _apart(
    planes: Sequence[Plane], drawn: Iterator[tuple[int, Shape]], side: Shape
) -> Iterator[tuple[Plane, Window]]:
    taken: dict[int, list[Shape]] = {}
    for number, corner in drawn:
        others = taken.setdefault(number, [])
        apart = np.abs(np.reshape(others, (-1, len(side))) - corner) / side
        if np.all(np.maximum(1 - apart, 0).prod(1) <= MOST_OVERLAP):
            others.append(corner)
            yield planes[number], tuple(slice(s, s + n) for s, n in zip(corner, side, strict=True))
