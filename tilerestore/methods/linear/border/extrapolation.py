"""Zero- and first-order predictors (Davarian 5.2), smoothed so that noise leaves no streaks.

Each predicted pixel depends on a bounded neighbourhood, so any window gives the same values.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.operators.compiled import native

# The background is smoothed along the border for this many layers, and stays as it is from there.
LAYERS = 6
# A first-order predictor keeps this share of its slope from layer to layer.
SLOPE_KEPT = 0.6


def extrapolate(padded: Array, inside: Sequence[slice], order: int) -> None:
    """Fill all of `padded` but `inside`, in place, an axis at a time."""
    filled = list(inside)
    for axis, span in enumerate(inside):
        filled[axis] = slice(None)
        layers = np.moveaxis(padded[tuple(filled)], axis, 0)
        _continue(layers[span.start :], span.stop - span.start, order)
        _continue(layers[: span.stop][::-1], span.stop - span.start, order)


def _continue(layers: Array, known: int, order: int) -> None:
    if known == len(layers):
        return
    layer = layers[known - 1]
    slope = layer - layers[known - 2] if order and known > 1 else None
    for index in range(known, min(known + LAYERS, len(layers))):
        layer = _smooth(layer)
        if slope is not None:
            slope = SLOPE_KEPT * _smooth(slope)
            layer += slope
        layers[index] = layer
    layers[known + LAYERS :] = layer


def _smooth(layer: Array) -> Array:
    """(1, 2, 1) / 4 along every axis, which leaves a constant exactly as it is."""
    layer = layer.copy()
    for axis in range(layer.ndim):
        lines = layer.swapaxes(0, axis)
        flow = (lines[1:] - lines[:-1]) / 4
        lines[:-1] += flow
        lines[1:] -= flow
    return layer


def grow_into_holes(pixels: Array, valid: Array, depth: int, order: int, level: float) -> Array:
    """Grow the valid pixels into the holes, `depth` layers far; what is left gets `level`."""
    core = (slice(1, -1),) * pixels.ndim
    known, waiting = np.pad(valid, 1), np.pad(~valid, 1)
    values = np.zeros(known.shape, pixels.dtype)
    np.copyto(values[core], pixels, where=valid)
    offsets = np.array([s for s in itertools.product((-1, 0, 1), repeat=pixels.ndim) if any(s)])
    offsets = offsets @ known.strides
    front = np.flatnonzero(waiting & dilate(known))
    slopes = _rim_slopes(values, known, dilate(waiting), offsets) if order else None
    for _ in range(depth):
        if not front.size:
            break
        values.flat[front] = _mean_around(front, offsets, values, known)
        if slopes is not None:
            slopes.flat[front] = SLOPE_KEPT * _mean_around(front, offsets, slopes, known)
            values.flat[front] += slopes.flat[front]
        known.flat[front], waiting.flat[front] = True, False
        front = _advance(front, offsets, waiting.ravel())
    values[waiting] = level
    return values[core]


def fill_holes(pixels: Array, valid: Array) -> Array:
    """`grow_into_holes` of order 0 and to any depth, as a compiled loop."""
    state = np.pad(valid.view(np.uint8), 1, constant_values=2)  # as in `compiled/holes.py`
    values, core = np.zeros(state.shape), np.s_[1:-1, 1:-1]
    values[core] = pixels
    front = np.flatnonzero((state == 0) & dilate(state == 1))
    queue = np.empty(valid.size, np.intp)
    queue[: front.size], state.flat[front] = front, 2
    offsets = np.delete(np.add.outer(np.arange(-1, 2) * state.shape[1], np.arange(-1, 2)), 4)
    native.run("holes:grow", values.ravel(), state.ravel(), offsets, queue, front.size)
    return values[core]


def extreme(values: Array, radius: Shape, pick: np.ufunc) -> Array:
    """The minimum or maximum over each box inside `values`, by doubling the boxes' width."""
    for axis, r in enumerate(radius):
        lines, width = values.swapaxes(0, axis), 1
        while width < 2 * r + 1:
            step = min(width, 2 * r + 1 - width)
            lines, width = pick(lines[:-step], lines[step:]), width + step
        values = lines.swapaxes(0, axis)
    return values


def dilate(mask: Array) -> Array:
    """Grow a mask by a pixel in every direction, diagonals included."""
    grown = mask.copy()
    for axis in range(mask.ndim):
        lines = grown.swapaxes(0, axis)
        lines[1:] |= lines[:-1]
        lines[:-1] |= lines[1:]
    return grown


def _mean_around(places: Array, offsets: Array, values: Array, known: Array) -> Array:
    total, count = np.zeros((2, len(places)), values.dtype)
    for offset in offsets:
        present = known.take(places + offset)
        total += values.take(places + offset) * present
        count += present
    return total / count


def _advance(front: Array, offsets: Array, waiting: Array) -> Array:
    found = []
    for offset in offsets:
        found.append((front + offset)[waiting[front + offset]])
        waiting[found[-1]] = False
    reached = np.concatenate(found)
    waiting[reached] = True
    return reached


def _rim_slopes(values: Array, known: Array, near_hole: Array, offsets: Array) -> Array:
    """How much the pixels beside a hole exceed their neighbours further from it."""
    inner = known & ~near_hole
    rim = np.flatnonzero(known & near_hole & dilate(inner))
    slopes = np.zeros_like(values)
    slopes.flat[rim] = values.flat[rim] - _mean_around(rim, offsets, values, inner)
    return slopes
