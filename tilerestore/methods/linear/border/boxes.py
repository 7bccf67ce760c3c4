"""Boxes around the holes of a cell, so that the work goes with the holes and not with the cell."""

import math

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window, shape_of, whole

BOX_COST = 6000
"""What a box costs besides its pixels, in pixels."""


def bounds(mask: Array, window: Window) -> Window:
    """The smallest box around the marked pixels of `window`."""
    spans = []
    for axis, span in enumerate(window):
        marked = np.flatnonzero(mask.any(tuple(set(range(mask.ndim)) - {axis})))
        spans.append(slice(span.start + int(marked[0]), span.start + int(marked[-1]) + 1))
    return tuple(spans)


def cover(mask: Array, margin: Shape) -> list[Window]:
    """Separate boxes that hold every marked pixel of a plane, and are small with their margins."""
    return _cover(mask, whole(mask.shape), margin)[1] if mask.any() else []


def _cover(mask: Array, window: Window, margin: Shape) -> tuple[int, list[Window]]:
    """The box whole or cut in two, whichever costs less. The cut is in the widest gap, if any."""
    box = bounds(mask[window], window)
    shape, part = shape_of(box), mask[box]
    cost = BOX_COST + math.prod(n + 2 * m for n, m in zip(shape, margin, strict=True))
    if cost <= 2 * (BOX_COST + 4 * math.prod(margin)):
        return cost, [box]
    cuts = []
    for axis, side in enumerate(shape):
        marked = np.flatnonzero(part.any(1 - axis))
        gaps = np.diff(marked, prepend=0)
        cuts.append(
            (gaps.max(), side, axis, marked[gaps.argmax()] if gaps.max() > 1 else side // 2)
        )
    gap, _, axis, place = max(cuts)
    if gap <= 1 and 2 * np.count_nonzero(part) > part.size:
        return cost, [box]
    span, cut = box[axis], box[axis].start + int(place)
    halves = [
        _cover(mask, (*box[:axis], half, *box[axis + 1 :]), margin)
        for half in (slice(span.start, cut), slice(cut, span.stop))
    ]
    together = halves[0][0] + halves[1][0]
    return (cost, [box]) if cost <= together else (together, halves[0][1] + halves[1][1])
