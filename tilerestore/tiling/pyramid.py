"""The levels of an output: their chunks, the tasks that own them, and their pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, working_dtype
from tilerestore.core.windows import Shape, Window
from tilerestore.formats.base import Level, Sink
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.rounding import store, store_mean
from tilerestore.formats.common.validity import alpha_channels, valid_mask
from tilerestore.tiling.planes import Block

CHUNK = 512
SMALL_CHUNK = 256
SHARD_ABOVE = 2**30
"""Bytes of pixels from which chunks are packed into shards, to spare the file system."""


@dataclass(frozen=True)
class Pass:
    """One round of tasks. Each takes a `unit`-sized box of level `base` and halves it to `top`."""

    base: int
    top: int
    unit: Shape


@dataclass(frozen=True)
class PyramidLayout:
    levels: tuple[Level, ...]
    passes: tuple[Pass, ...]
    """The first also writes level 0."""


def level_count(shape: Shape, asked: int | None) -> int:
    """By default, halve until the image fits one chunk. Never halve below one pixel."""
    side = max(shape[-2:])
    if asked:
        return min(asked, (side - 1).bit_length() + 1)
    return ((side - 1) // CHUNK).bit_length() + 1


def fits_chunks(tile: Shape, shape: Shape) -> bool:
    """Whether tiles can own whole chunks of a usual size."""
    return all(
        n >= size or n % SMALL_CHUNK == 0 for n, size in zip(tile[3:], shape[3:], strict=True)
    )


def lay_out(info: ImageInfo, unit: Shape, count: int, may_shard: bool) -> PyramidLayout:
    """Chunks and passes such that no two tasks ever write to one file."""
    shape = info.shape
    sides = zip(unit[3:], shape[3:], strict=True)
    side = CHUNK if all(n >= size or n % CHUNK == 0 for n, size in sides) else SMALL_CHUNK
    sharded = may_shard and math.prod(shape) * info.dtype.itemsize > SHARD_ABOVE
    levels: list[Level] = []
    passes = [Pass(0, 0, unit)]
    for number in range(count):
        owned = _owned(passes[-1], number)
        if not all(
            n >= size or n % side == 0 for n, size in zip(owned[3:], shape[3:], strict=True)
        ):
            channels = info.shape[1] if alpha_channels(info) else 1
            passes.append(Pass(number - 1, number, (1, channels, 1, 4 * side, 4 * side)))
            owned = _owned(passes[-1], number)
        passes[-1] = Pass(passes[-1].base, number, passes[-1].unit)
        chunk = (1, 1, 1, *(min(side, size) for size in shape[3:]))
        extent = zip(owned[2:], shape[2:], chunk[2:], strict=True)
        shard = (1, 1, *(-(-min(n, size) // c) * c for n, size, c in extent))
        levels.append(Level(shape, chunk, shard if sharded and shard != chunk else None))
        shape = (*shape[:3], *(-(-size // 2) for size in shape[3:]))
    return PyramidLayout(tuple(levels), tuple(passes))


def _owned(current: Pass, level: int) -> Shape:
    """The shape of the box that one task of a pass covers at a level."""
    factor = 2 ** (level - current.base)
    return (*current.unit[:3], *(-(-n // factor) for n in current.unit[3:]))


def write_levels(
    sink: Sink, info: ImageInfo, levels: Sequence[int], window: Window, block: Block
) -> None:
    """Halve a block again and again, writing it to each of `levels`."""
    for level in levels:
        block = halve(block, info, window[1].start)
        window = (*window[:3], *(slice(s.start // 2, -(-s.stop // 2)) for s in window[3:]))
        write_block(sink, level, window, block)


def write_block(sink: Sink, level: int, window: Window, block: Block) -> None:
    sink.write(level, window, block.pixels, block.mask if window[1].start == 0 else None)


def halve(block: Block, info: ImageInfo, first_channel: int) -> Block:
    """The mean of the valid pixels in each 2 x 2. A block with alpha must hold every channel."""
    pixels, mask = block
    halved = np.empty((*pixels.shape[:3], *(-(-n // 2) for n in pixels.shape[3:])), pixels.dtype)
    alphas = alpha_channels(info)
    for t, c, z in np.ndindex(pixels.shape[:3]):
        plane, out = pixels[t, c, z], halved[t, c, z]
        if first_channel + c in alphas:
            mean = _mean_of_four(plane)
            store(mean if plane.dtype.kind == "f" else np.ceil(mean), out)
            continue
        masks = [None if mask is None else mask[t, 0, z], *(pixels[t, a, z] > 0 for a in alphas)]
        _halve_plane(plane, valid_mask(plane, info.nodata, *masks), info.nodata, out)
    return Block(halved, None if mask is None else _mean_of_four(mask) > 0)


def _halve_plane(plane: Array, valid: Array | None, nodata: float | None, out: Array) -> None:
    if valid is not None and not valid.any():
        out[...] = plane[::2, ::2]
        return
    rows = 128  # Few enough for the sums to stay in the CPU's cache.
    for start in range(0, len(plane), rows):
        band, target = plane[start : start + rows], out[start // 2 : (start + rows) // 2]
        mask = None if valid is None else valid[start : start + rows]
        store_mean(band, mask, _mean_of_four, nodata, band[::2, ::2], target)


def _mean_of_four(values: Array) -> Array:
    """An odd last row or column is paired with itself."""
    odd = [(0, 0)] * (values.ndim - 2) + [(0, n % 2) for n in values.shape[-2:]]
    if any(after for _, after in odd):
        values = np.pad(values, odd, "edge")
    quarters = np.multiply(values, 0.25, dtype=working_dtype(values.dtype))  # Cannot overflow.
    rows = quarters[..., ::2, :] + quarters[..., 1::2, :]
    return rows[..., ::2] + rows[..., 1::2]
