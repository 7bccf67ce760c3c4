"""Loops over rows: blur by a sum of separable kernels, and the Richardson-Lucy step.

The step is that of `methods/richardson_lucy/steps.py`. Scalars come in arrays of the pixels' type,
so that single precision stays single, and `native.run` can pass them.
"""

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.operators.compiled.kernel import kernel
from tilerestore.operators.compiled.lanes import REALS, load, store

RUN = 4 * REALS
"""Pixels that are summed at once, and so the least length of a row."""


@kernel
def _mix(source: Array, base: int, starts: Array, weights: Array, out: Array, row: int) -> None:
    """out[row, x] = Σ weights[k] source.flat[base + starts[k] + x]."""
    length = out.shape[1]
    for first in range(0, length, RUN):
        x = min(first, length - RUN)
        i, weight = base + starts[0] + x, weights[0]
        a, b = load(source, i) * weight, load(source, i + REALS) * weight
        c, d = load(source, i + 2 * REALS) * weight, load(source, i + 3 * REALS) * weight
        for k in range(1, len(weights)):
            i, weight = base + starts[k] + x, weights[k]
            a, b = a + load(source, i) * weight, b + load(source, i + REALS) * weight
            c = c + load(source, i + 2 * REALS) * weight
            d = d + load(source, i + 3 * REALS) * weight
        for n, total in enumerate((a, b, c, d)):
            store(out, row * length + x + n * REALS, total)


@kernel
def correlate_row(
    source: Array, base: int, taps: tuple[Array, ...], lines: Array, out: Array, row: int
) -> None:
    """One row of a correlation: down the columns into `lines`, one for each term, then along them.

    `taps` holds the starts and the weights of the first pass, and those of the second.
    """
    down, down_weights, along, along_weights = taps
    for term in range(len(lines)):
        _mix(source, base, down, down_weights[term], lines, term)
    _mix(lines, np.intp(0), along, along_weights, out, row)


@kernel
def correlate(source: Array, taps: tuple[Array, ...], lines: Array, out: Array) -> None:
    for row in range(len(out)):
        correlate_row(source, row * source.shape[1], taps, lines, out, row)


@kernel
def compare(blurred: Array, data: Array, state: Array, levels: Array, ratio: Array) -> None:
    """(y - Hx) / (Hx + s). `state` is 0 in a hole, 1 if measured and 2 if saturated."""
    zero, shift = levels[0], levels[1]
    for i in range(len(data)):
        predicted = max(blurred[i], zero)
        value = (data[i] - predicted) / (predicted + shift)
        # A saturated pixel says only that the light was at least this much.
        ratio[i] = value if (state[i] == 1) | ((state[i] == 2) & (value > zero)) else zero


@kernel
def move(push: Array, weight: Array, rates: Array, change: Array, scene: Array) -> None:
    """Add the change μ change_before + ω x push weight to the scene x, and keep that positive."""
    momentum, length, least_growth, least_value = rates[0], rates[1], rates[2], rates[3]
    for i in range(len(scene)):
        wanted = momentum * change[i] + length * push[i] * weight[i] * scene[i]
        change[i] = max(wanted, least_growth * scene[i] + least_value)
        scene[i] += change[i]


@kernel
def sweep(
    pixels: tuple[Array, Array, Array],
    scene: tuple[Array, Array, Array],
    numbers: tuple[Array, Array],
    forward: tuple[Array, ...],
    backward: tuple[Array, ...],
    scratch: tuple[Array, ...],
) -> None:
    """A whole step in one pass down a plane, so that each array leaves the memory only once.

    Row j of the scene is last needed for row j of its blur. By then `ratios`, a ring of the latest
    rows, holds all that its own move depends on. `blurred` keeps one row, or all of them.
    """
    (data, state, blurred), (weight, change, values), (levels, rates) = pixels, scene, numbers
    lines, wide_lines, ratios, push = scratch
    ring, margin = backward[0], values.shape[1] - data.shape[1]
    for j in range(len(values)):
        ratio = ratios[j % len(ring), margin:]
        if j < len(data):
            row = min(j, len(blurred) - 1)
            correlate_row(values, j * values.shape[1], forward, lines, blurred, row)
            compare(blurred[row], data[j], state[j], levels, ratio)
        else:
            for x in range(len(ratio)):
                ratio[x] = 0
        oldest = (j + 1) % len(ring)
        for k in range(len(ring)):
            ring[k] = (oldest + k - (len(ring) if oldest + k >= len(ring) else 0)) * ratios.shape[1]
        correlate_row(ratios, np.intp(0), backward, wide_lines, push, np.intp(0))
        move(push[0], weight[j], rates, change[j], values[j])
