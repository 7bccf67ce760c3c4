"""Conjugate gradients inside a range (Shvayster and Peleg 1985, Table 1 and section 8)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.progress import report_share
from tilerestore.methods.iterative.ranges import RangeMap

Objective = Callable[[Array], tuple[float, Callable[[], Array]]]
"""From a picture to its cost, and a function that gives the cost's gradient there."""

LINE_TRIALS = 20
GROWTH = 4.0
"""How much longer than its probe a step may be: the parabola is not trusted further."""


class Point(NamedTuple):
    free: Array
    picture: Array
    cost: float
    gradient: Callable[[], Array]


def dot(first: Array, second: Array) -> float:
    """Row by row, so that single precision loses no digits in a long sum."""
    return float(np.sum(np.vecdot(np.atleast_1d(first), np.atleast_1d(second)), dtype=float))


def minimise(objective: Objective, start: Array, range_map: RangeMap, iterations: int) -> Array:
    """The picture after so many iterations, or where no step lowers the cost.

    Gradients are divided by the slope of the map, as a preconditioner:
    otherwise a pixel that comes near a bound could hardly leave it again.
    """

    def visit(free: Array) -> Point:
        picture = range_map.confine(free)
        return Point(free, picture, *objective(picture))

    here = visit(range_map.release(start))
    direction = before = np.zeros_like(start)
    step, size_before = 0.0, np.inf
    for done in range(iterations):
        report_share(done / iterations)
        downhill = -here.gradient()
        steepest = downhill * range_map.slope(here.free)
        size = dot(steepest, downhill)
        if not size > 0:
            break
        # Polak and Ribière's rule, with a fresh start where it does not lead downhill.
        direction = downhill + max(0.0, (size - dot(steepest, before)) / size_before) * direction
        fall = dot(steepest, direction)
        if not fall > 0:
            direction, fall = downhill, size
        del steepest
        before, size_before = downhill, size
        step = step or 1 / float(np.abs(direction).max())
        found = _search_line(visit, here, direction, fall, step)
        if found is None:
            break
        here, step = found
    return here.picture


def _search_line(
    visit: Callable[[Array], Point], here: Point, direction: Array, fall: float, step: float
) -> tuple[Point, float] | None:
    """Section 8.2: the low point of the parabola through the cost, its slope and one probe."""
    cost = visit(here.free + step * direction).cost
    for _ in range(LINE_TRIALS):
        curvature = cost - here.cost + fall * step
        ratio = fall * step / (2 * curvature) if curvature > 0 else GROWTH
        step *= min(max(ratio, 0.02), GROWTH) if np.isfinite(cost) else 0.1
        there = visit(here.free + step * direction)
        if there.cost < here.cost:
            return there, step
        cost = there.cost
        del there
    return None
