"""Filling the holes of a plane: `extrapolation.grow_into_holes`, then `circulant.minimise`."""

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.operators.compiled.fourier import WIDTH, fold, transform, transpose, unfold
from tilerestore.operators.compiled.kernel import kernel
from tilerestore.operators.compiled.lanes import REALS, load, spread, store

Arrays = tuple[Array, ...]
WAITING, KNOWN, QUEUED = 0, 1, 2


@kernel
def grow(values: Array, state: Array, offsets: Array, queue: Array, front: int) -> None:
    """Give each waiting pixel the mean of its known neighbours, a layer at a time.

    The arrays are flat, with a rim that is neither known nor waiting. `queue` starts with the
    `front` pixels of the first layer, which are marked as queued.
    """
    start, end = 0, front
    while start < front:
        for place in queue[start:front]:
            total, count = 0.0, 0
            for offset in offsets:
                if state[place + offset] == KNOWN:
                    total, count = total + values[place + offset], count + 1
                elif state[place + offset] == WAITING:
                    state[place + offset], queue[end] = QUEUED, place + offset
                    end += 1
            values[place] = total / count
        for place in queue[start:front]:
            state[place] = KNOWN
        start, front = front, end


@kernel
def _multiply(values: Array, spectrum: Array, out: Array, tables: Arrays, scratch: Arrays) -> None:
    (twist, y_radices, y_roots, x_radices, x_roots), (line, strips, turned) = tables, scratch
    fold(values, twist[0], line, strips)
    transform(strips[0], y_radices, y_roots[0], np.bool_(False))
    transpose(strips, turned)
    for strip in range(turned.shape[1]):
        part, factors = turned[0, strip : strip + 1], spectrum[strip]
        transform(part, x_radices, x_roots[0], np.bool_(False))
        for place in range(0, part.size, WIDTH):
            store(part, place, load(part, place) * load(factors, place))
        transform(part, x_radices, x_roots[1], np.bool_(True))
    transpose(turned, strips)
    transform(strips[0], y_radices, y_roots[1], np.bool_(True))
    unfold(strips, twist[1], line, out)


@kernel
def _masked_dot(values: Array, free: Array, other: Array, sums: Array) -> float:
    """Multiply `values` by `free`, and return their product with `other`."""
    total = spread(sums.dtype.type(0))
    for i in range(0, values.size, REALS):
        masked = load(values, i) * load(free, i)
        store(values, i, masked)
        total = total + masked * load(other, i)
    store(sums, 0, total)
    result = 0.0
    for value in sums:
        result += value
    return result


@kernel
def minimise(
    planes: Array,
    spectra: Array,
    tables: Arrays,
    scratch: Arrays,
    sums: Array,
    enough: Array,
    steps: int,
) -> None:
    """`planes` are the values, 1 where they are free, and three of zeros. Each is whole vectors."""
    values, free, residual, direction, other = (
        planes[:1],
        planes[1:2],
        planes[2:3],
        planes[3:4],
        planes[4:],
    )
    _multiply(values, spectra[0], residual, tables, scratch)
    _masked_dot(residual, free, free, sums)
    previous = gained = np.inf
    for _ in range(steps):
        _multiply(residual, spectra[1], other, tables, scratch)
        slope = _masked_dot(other, free, residual, sums)
        kept = planes.dtype.type(slope / previous)
        for i in range(0, values.size, REALS):
            store(direction, i, load(direction, i) * kept + load(other, i))
        _multiply(direction, spectra[0], other, tables, scratch)
        curvature = _masked_dot(other, free, direction, sums)
        if not (slope > 0 and curvature > 0):
            return
        length = planes.dtype.type(slope / curvature)
        for i in range(0, values.size, REALS):
            store(residual, i, load(residual, i) - load(other, i) * length)
            store(values, i, load(values, i) - load(direction, i) * length)
        if gained + length * slope < enough[0]:
            return
        previous, gained = slope, length * slope
