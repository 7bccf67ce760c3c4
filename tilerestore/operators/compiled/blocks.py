"""The block filter of `methods/sar`, on a plane. Each lane holds one of 16 neighbouring blocks.

A block's transform is taken with real waves, each axis's cosines before its sines. With c and s
for these, the complex coefficient at (v, ±u) is cc ∓ ss - i (sc ± cs).
"""

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.operators.compiled.kernel import kernel
from tilerestore.operators.compiled.lanes import REALS, larger, load, spread, store
from tilerestore.operators.compiled.products import product

Arrays = tuple[Array, ...]
SERIES = tuple(np.float32(1 / np.prod(np.arange(1, n + 1))) for n in range(7, -1, -1))
"""Of exp(x), from the highest power down."""
SQUARINGS = 6
SHRINK = np.float32(np.log(2) / 2**SQUARINGS)


@kernel
def _weigh(scores: Array, count: int, least: float) -> None:
    """Turn scores in bits into weights relative to the likeliest, to about five digits."""
    best = load(scores, 0)
    for k in range(count):
        best = larger(load(scores, k * REALS), best)
    for k in range(count):
        store(scores, k * REALS, larger(load(scores, k * REALS) - best, spread(least)) * SHRINK)
    for k in range(0, count * REALS, 2 * REALS):  # Two at once, since each step waits for the last.
        x, y = load(scores, k), load(scores, k + REALS)
        a = b = spread(SERIES[0])
        for n in range(1, len(SERIES)):
            a, b = a * x + spread(SERIES[n]), b * y + spread(SERIES[n])
        for _ in range(SQUARINGS):
            a, b = a * a, b * b
        store(scores, k, a)
        store(scores, k + REALS, b)


@kernel
def _shrink(waves: Array, model: Arrays, scratch: Arrays, noise: Array, weight: Array) -> None:
    """Replace 16 blocks' coefficients by what their filters add to them, times their `weight`."""
    (slopes, outputs, lines, limits), (power, scores, sums, factors) = model, scratch
    rows, band, stride = len(waves) // 2, (len(power) - 1) // len(waves), waves.shape[1] * REALS
    frequencies, largest, minus = len(power) - 1, spread(-limits[1]), np.float32(-1)
    store(waves, 0, spread(np.float32(0)))  # The block's mean is not filtered.
    for lane in range(len(noise)):
        factors[0, lane] = minus / noise[lane]
    for v in range(rows):
        for u in range(band):
            i, j = v * stride + u * REALS, (rows + v) * stride + u * REALS
            cc, cs = load(waves, i), load(waves, i + band * REALS)
            sc, ss = load(waves, j), load(waves, j + band * REALS)
            for k, a, b in ((band + u, cc - ss, sc + cs), (band - 1 - u, cc + ss, sc - cs)):
                limited = larger((a * a + b * b) * load(factors, 0), largest)
                store(power, (2 * band * v + k) * REALS, limited * minus)
    product(slopes, power, 0, lines, scores, 0, REALS)
    _weigh(scores, outputs.shape[1], limits[0])
    product(outputs, scores, 0, lines, sums, 0, REALS)
    for lane in range(len(noise)):
        total = sums[frequencies + 1, lane]
        weight[lane] = np.sqrt(total / (sums[frequencies, lane] * noise[lane]))
        factors[0, lane] = weight[lane] / total
    scale, offset = load(factors, 0), load(weight, 0)
    for v in range(rows):
        for u in range(band):
            i, j = v * stride + u * REALS, (rows + v) * stride + u * REALS
            cc, cs = load(waves, i), load(waves, i + band * REALS)
            sc, ss = load(waves, j), load(waves, j + band * REALS)
            up = load(sums, (2 * band * v + band + u) * REALS) * scale - offset
            down = load(sums, (2 * band * v + band - 1 - u) * REALS) * scale - offset
            both, apart = up + down, up - down
            store(waves, i, both * cc - apart * ss)
            store(waves, j + band * REALS, both * ss - apart * cc)
            store(waves, j, both * sc + apart * cs)
            store(waves, i + band * REALS, both * cs + apart * sc)
    store(waves, 0, spread(np.float32(0)))


@kernel
def _filter_row(
    lines: Array, across: Arrays, model: Arrays, scratch: Arrays, noise: Array, weight: Array
) -> None:
    """Filter a row of blocks, whose columns are transformed already, and add them up in `lines`."""
    forward, places, backward, steps, cells, waves, blocks = across
    side, count, stride = cells.shape[1], len(noise), waves.shape[1] * REALS
    for v in range(len(cells)):
        for x in range(side):
            source, target = lines[v, x:], cells[v, x]
            for cell in range(np.uintp(count + 1)):
                target[cell] = source[cell * np.uintp(side)]
    for first in range(0, count, REALS):
        for v in range(len(cells)):
            product(forward, cells[v], first, places, waves, v * stride, REALS)
        some = slice(first, min(first + REALS, count))
        _shrink(waves, model, scratch, noise[some], weight[some])
        for v in range(len(cells)):
            product(backward, waves, v * stride, steps, blocks[v], first + 1, blocks.shape[2])
    for v in range(len(cells)):
        for x in range(side):
            left, right, target = blocks[v, x, 1:], blocks[v, side + x], lines[v, x:]
            for cell in range(np.uintp(count)):
                target[cell * np.uintp(side)] = left[cell] + right[cell]


@kernel
def filter_plane(
    pixels: Array, noise: Array, down: Arrays, across: Arrays, model: Arrays, scratch: Arrays
) -> None:
    """Filter a row of blocks at a time. `methods/sar/rows.py` makes the arguments."""
    forward, rows, backward, steps, lines, change, carried, tapers, weight, weights = down
    (height, width), (cells, count), stride = pixels.shape, noise.shape, lines.shape[1]
    tall, wide = height // cells, width // count
    for row in range(cells - 1):
        for first in range(0, width, REALS):
            x = min(first, width - REALS)
            product(forward, pixels, row * tall * width + x, rows, lines, x, stride)
        _filter_row(lines, across, model, scratch, noise[row, :-1], weight[1:])
        now, before = weights[row % 2], weights[1 - row % 2]
        for x in range(wide):
            left, right, target = tapers[1, x], tapers[1, wide + x], now[x:]
            for cell in range(np.uintp(count - 1)):
                target[cell * np.uintp(wide)] = (
                    left * weight[cell + np.uintp(1)] + right * weight[cell]
                )
        for x in range(0, width, REALS):
            product(backward, lines, x, steps, change, x, stride)
        for y in range(tall):
            target, upper, lower, held = (
                pixels[row * tall + y],
                change[y],
                change[tall + y],
                carried[y],
            )
            left, right = tapers[0, y], tapers[0, tall + y]
            for x in range(width - wide):
                target[x] += (upper[x] + held[x]) / (left * now[x] + right * before[x])
            for x in range(0, width, REALS):
                store(held, x, load(lower, x))
