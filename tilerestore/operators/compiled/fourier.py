"""Fourier transforms for convolution, on strips of 8 complex columns that lie in the cache.

A convolution does not care in which order the frequencies are, so they are never sorted. Lengths
have no prime factor but 2 and 3, and nothing is scaled.
"""

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.operators.compiled.kernel import kernel
from tilerestore.operators.compiled.lanes import REALS, conjugate, load, store

WIDTH = REALS // 2


@kernel
def transform(strips: Array, radices: Array, roots: Array, inverse: int) -> None:
    """Transform `strips[i, :n]` down its columns, in place, where n is the product of `radices`.

    `roots[k]` is exp(-2πik / n) forwards, and its conjugate for the inverse. The passes forwards
    decimate in frequency, and the inverse undoes them in the opposite order.
    """
    n = len(roots)
    quarter, third = roots[n // 4], roots[n // 3]
    for strip in range(len(strips)):
        start = strip * strips.shape[1] * WIDTH
        span = 1 if inverse else n
        for number in range(len(radices)):
            radix = radices[len(radices) - 1 - number if inverse else number]
            span = span * radix if inverse else span
            gap, blocks = span // radix * WIDTH, n // span
            for j in range(span // radix):
                w1 = roots[j * blocks]
                w2 = roots[2 * j * blocks if radix > 2 else 0]
                w3 = roots[3 * j * blocks if radix > 3 else 0]
                before, after = j > 0 and inverse == 1, j > 0 and inverse == 0
                i = start + j * WIDTH
                for _ in range(blocks):
                    a, b = load(strips, i), load(strips, i + gap)
                    if radix == 4:
                        c, d = load(strips, i + 2 * gap), load(strips, i + 3 * gap)
                        if before:
                            b, c, d = b * w1, c * w2, d * w3
                        a, b, c, d = a + c, b + d, a - c, (b - d) * quarter
                        a, b, c, d = a + b, c + d, a - b, c - d
                        if after:
                            b, c, d = b * w1, c * w2, d * w3
                        store(strips, i + 2 * gap, c)
                        store(strips, i + 3 * gap, d)
                    elif radix == 3:
                        c = load(strips, i + 2 * gap)
                        if before:
                            b, c = b * w1, c * w2
                        d = (b - c) * third
                        a, b, c = a + b + c, a - c + d, a - b - d
                        if after:
                            b, c = b * w1, c * w2
                        store(strips, i + 2 * gap, c)
                    else:
                        if before:
                            b = b * w1
                        a, b = a + b, a - b
                        if after:
                            b = b * w1
                    store(strips, i, a)
                    store(strips, i + gap, b)
                    i += span * WIDTH
            span = span if inverse else span // radix


@kernel
def fold(planes: Array, twist: Array, line: Array, strips: Array) -> None:
    """Cut real planes into strips, with row j + len(twist) as the imaginary part of row j.

    `line` is scratch, as long as a row of all strips. What the planes do not fill becomes zero.
    """
    (depth, rows, columns), (count, height) = planes.shape, strips.shape[1:3]
    parts = line.view(planes.dtype)
    for z in range(depth):
        for j in range(height):
            lower = j + len(twist)
            used = columns if j < min(rows, len(twist)) else 0
            if lower < rows:
                for x in range(used):
                    parts[2 * x], parts[2 * x + 1] = planes[z, j, x], planes[z, lower, x]
            else:
                for x in range(used):
                    parts[2 * x], parts[2 * x + 1] = planes[z, j, x], 0
            for x in range(2 * used, len(parts)):
                parts[x] = 0
            factor = twist[min(j, len(twist) - 1)]
            for s in range(count):
                place = ((z * count + s) * height + j) * WIDTH
                store(strips, place, load(line, s * WIDTH) * factor)


@kernel
def unfold(strips: Array, twist: Array, line: Array, planes: Array) -> None:
    """The inverse of `fold`, given the conjugate twist."""
    (depth, rows, columns), (count, height) = planes.shape, strips.shape[1:3]
    parts = line.view(planes.dtype)
    for z in range(depth):
        for j in range(min(rows, len(twist))):
            for s in range(count):
                place = ((z * count + s) * height + j) * WIDTH
                store(line, s * WIDTH, load(strips, place) * twist[j])
            lower = j + len(twist)
            if lower < rows:
                for x in range(columns):
                    planes[z, j, x], planes[z, lower, x] = parts[2 * x], parts[2 * x + 1]
            else:
                for x in range(columns):
                    planes[z, j, x] = parts[2 * x]


@kernel
def transpose(strips: Array, turned: Array) -> None:
    """Cut the same planes into strips the other way."""
    for z in range(len(strips)):
        for s in range(strips.shape[1]):
            for t in range(turned.shape[1]):
                row, column = np.uintp(t * WIDTH), np.uintp(s * WIDTH)
                for i in range(np.uintp(WIDTH)):
                    for j in range(np.uintp(WIDTH)):
                        turned[z, t, column + i, j] = strips[z, s, row + j, i]


@kernel
def filter_depth(
    held: Array,
    lines: tuple[int, int],
    depths: tuple[int, int],
    response: Array,
    radices: Array,
    roots: Array,
    conjugated: int,
    batch: Array,
) -> None:
    """Filter the strips `held[:, i]`, for i in the range `lines`, by `response[i]`, in place.

    `depths` are the planes that hold values before and after. `roots` has a row for each
    direction, and `batch` is scratch for a few strips.
    """
    count, length = held.shape[1], response.shape[1]
    for first in range(lines[0], lines[1], len(batch)):
        part = batch[: min(len(batch), lines[1] - first)]
        for z in range(length):
            for i in range(len(part)):
                if z < depths[0]:
                    values = load(held, (z * count + first + i) * WIDTH)
                    store(part, (i * length + z) * WIDTH, values)
                else:
                    for j in range(WIDTH):
                        part[i, z, j] = 0
        for direction in range(2):
            transform(part, radices, roots[direction], direction)
            for place in range(0, 0 if direction else part.size, WIDTH):
                factor = load(response, first * length * WIDTH + place)
                factor = conjugate(factor) if conjugated else factor
                store(part, place, load(part, place) * factor)
        for z in range(depths[1]):
            for i in range(len(part)):
                values = load(part, (i * length + z) * WIDTH)
                store(held, (z * count + first + i) * WIDTH, values)
