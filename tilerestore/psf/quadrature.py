"""Sard's best quadrature (Davarian 1975, section 3.3), to integrate a PSF over each pixel."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from tilerestore.psf.kernel import Floats, offsets

NODES_PER_WIDTH = 12
MIN_NODES = 7
MAX_NODES = 41
"""Beyond this the PSF lies within one pixel, and more nodes change nothing."""


def sard_rule(order: int, count: int) -> tuple[Floats, Floats]:
    """Nodes (3-18) and weights on [-1, 1], best for functions with `order` derivatives.

    With m = `order`, they are the x_i and c_i of the monospline (3-15)

        H(x) = (x + 1)^2m / (2m)! - Σ_{j<m} a_j x^j - Σ_i c_i (x - x_i)_+^(2m-1) / (2m-1)!

    that is 0 at every node (3-12a), and whose derivatives m to 2m - 1 are 0 at x = 1 (3-12c).
    """
    nodes = (2 * np.arange(count) + 1) / count - 1

    def power(base: Floats, degree: int) -> Floats:
        return base**degree / math.factorial(degree)

    splines = power(np.maximum(nodes[:, None] - nodes, 0), 2 * order - 1)
    at_end = np.array([power(1 - nodes, degree) for degree in range(order)])
    matrix = np.block([[splines, np.vander(nodes, order)], [at_end, np.zeros((order, order))]])
    moments = [2.0**degree / math.factorial(degree) for degree in range(1, order + 1)]
    solution = np.linalg.solve(matrix, np.r_[power(nodes + 1, 2 * order), moments])
    return nodes, solution[:count]


def pixel_rule(order: int, width: float) -> tuple[Floats, Floats]:
    """Offsets within a pixel and their weights, for a PSF whose peak is `width` pixels wide."""
    if order == 0:
        return np.zeros(1), np.ones(1)
    count = NODES_PER_WIDTH / max(width, NODES_PER_WIDTH / MAX_NODES)
    nodes, weights = sard_rule(order, max(int(count), MIN_NODES) | 1)
    return nodes / 2, weights / 2


def discretise_line(
    function: Callable[[Floats], Floats], half: int, order: int, width: float
) -> Floats:
    """One axis of a separable PSF."""
    nodes, weights = pixel_rule(order, width)
    return function(offsets(half)[:, None] + nodes) @ weights


def discretise_radial(
    profile: Callable[[Floats], Floats], halves: Sequence[int], scales: Sequence[float], order: int
) -> Floats:
    """A round PSF. `profile` takes radii in units of `scales` (y, x) pixels, and may add a z."""
    rows, columns = (np.arange(half + 1) for half in halves)
    row_rule, column_rule = (zip(*pixel_rule(order, scale), strict=True) for scale in scales)
    quadrant = sum(
        wy * wx * profile(np.hypot((rows[:, None] + dy) / scales[0], (columns + dx) / scales[1]))
        for (dy, wy), (dx, wx) in itertools.product(row_rule, column_rule)
    )
    margins = [(0, 0)] * (np.ndim(quadrant) - 2) + [(half, 0) for half in halves]
    return np.pad(quadrant, margins, mode="reflect")


def discretise_table(
    table: Floats, steps: int, halves: Sequence[int], scales: Sequence[float], order: int
) -> Floats:
    """`discretise_radial`, ten times as fast, for a `table` of planes with `steps` radii a unit.

    Each radius has the same weight in a pixel of any plane, so the weights are found only once.
    """
    (dy, wy), (dx, wx) = (pixel_rule(order, scale) for scale in scales)
    columns = np.arange(halves[1] + 1)[:, None, None]
    quadrant = np.empty((len(table), halves[0] + 1, len(columns)))
    by_radius = np.ascontiguousarray(table.T)
    for row in range(halves[0] + 1):
        radii = steps * np.hypot((row + dy[:, None]) / scales[0], (columns + dx) / scales[1])
        below = np.minimum(radii.astype(np.intp), table.shape[1] - 2)
        first = below.min((1, 2), keepdims=True)
        weights = np.zeros((len(columns), (below - first).max() + 2))
        np.add.at(weights, (columns, below - first), np.outer(wy, wx) * (below + 1 - radii))
        np.add.at(weights, (columns, below - first + 1), np.outer(wy, wx) * (radii - below))
        near = np.minimum(first[:, 0] + np.arange(weights.shape[1]), table.shape[1] - 1)
        quadrant[:, row] = np.einsum("xrz,xr->zx", by_radius[near], weights)
    return np.pad(quadrant, [(0, 0), *((half, 0) for half in halves)], mode="reflect")
