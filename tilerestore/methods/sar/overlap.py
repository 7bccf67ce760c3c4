"""Filter every block with gains of its own, and add the blocks up without edges."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.methods.base import Array
from tilerestore.methods.sar.blocks import BlockGrid, power_of, taper
from tilerestore.methods.stored import Stored
from tilerestore.windows import Shape

BATCH_PIXELS = 1 << 17  # in the blocks of one matrix product, which should stay in cache
SLAB_PIXELS = 1 << 18  # dealt into cells at a time
UFUNC_BUFFER = 128  # NumPy copies rows that are shorter than its buffer: a tenth of the time
LARGEST_POWER = 1e24  # times the noise's: sums of it stay finite in single precision


@dataclass(frozen=True, eq=False)
class Restraint(Stored):
    """How far the blocks' filters depart from what their spectra ask for."""

    noise: float
    """The multiple of the noise that they reckon with."""
    largest_gain: float


class BlockModel(Stored, ABC):
    """Chooses the filter of a block from the power of its coefficients."""

    @abstractmethod
    def gains(self, power: Array) -> tuple[Array, Array]:
        """Gains (frequency, block), and the variance of the noise that they pass (block).

        `power` is (frequency, block), in units of the block's own noise variance.
        """

    @abstractmethod
    def memory(self, blocks: int, itemsize: int) -> int:
        """Peak bytes of `gains`."""

    @abstractmethod
    def describe(self) -> dict[str, Any]: ...


def filter_blocks(
    pixels: Array, grid: BlockGrid, model: BlockModel, sigma: float, variance: Array
) -> Array:
    """How the blocks' filters change `pixels`, of whole cells, but for the outermost cells.

    The block that starts at each cell has noise of `variance` times `sigma`². Where blocks
    overlap, the one that passes less noise counts for more, which keeps ringing away from edges.
    """
    change = np.zeros(pixels.shape, pixels.dtype)
    trust = np.ones(variance.shape, pixels.dtype)
    side, rows = grid.cell[0], _slab_rows(pixels.shape, grid)
    for start in range(0, len(trust) - 1, rows):
        cells = slice(start, start + rows + 1)
        slab = slice(side * cells.start, side * cells.stop)
        dealt = np.multiply(grid.by_cell(pixels[slab]), 1 / sigma, order="C")
        with np.errstate():  # which restores the buffer's size
            np.setbufsize(UFUNC_BUFFER)
            part = _filter_slab(dealt, grid, model, variance[cells], trust[cells])
        grid.by_cell(change[slab])[...] += part
    inner = change[tuple(slice(n, -n) for n in grid.cell)]
    trust = trust[(slice(-1),) * trust.ndim] / sigma
    for start in range(0, len(trust) - 1, rows):
        inner[side * start : side * (start + rows)] /= _spread(trust[start:][: rows + 1], grid)
    return inner


def filter_memory(shape: Shape, grid: BlockGrid, model: BlockModel, itemsize: int) -> int:
    """Peak bytes of `filter_blocks`, its result included."""
    slab = min(shape[0], (_slab_rows(shape, grid) + 1) * grid.cell[0]) * math.prod(shape[1:])
    cells = math.prod(grid.count(shape))
    batch = min(batch_of(grid), cells)
    arrays = math.prod(shape) + cells + 3 * slab + 4 * batch * math.prod(grid.size)
    return arrays * itemsize + model.memory(batch, itemsize)


def batch_of(grid: BlockGrid) -> int:
    return max(BATCH_PIXELS // math.prod(grid.size), 1)


def relative_power(coefficients: Array, variance: Array) -> Array:
    with np.errstate(over="ignore"):
        power = power_of(coefficients)
        power /= variance
    return power if power.max() < LARGEST_POWER else np.minimum(power, LARGEST_POWER)


def _slab_rows(shape: Shape, grid: BlockGrid) -> int:
    return max(SLAB_PIXELS // (grid.cell[0] * math.prod(shape[1:])), 2)


def _filter_slab(
    dealt: Array, grid: BlockGrid, model: BlockModel, variance: Array, trust: Array
) -> Array:
    """The weighted change, by cell. Fills in `trust`.

    In flat order a block at the end of a row takes cells from the start of the next. Such blocks
    touch only the outermost cells, and cost less to filter than to leave out.
    """
    cells = dealt.reshape(*grid.cell, -1)
    change = np.zeros_like(cells)
    corners = grid.corners(trust.shape)
    variance, trust = variance.reshape(-1), trust.reshape(-1)
    total = trust.size - corners[-1][1]
    batch = -(-total // -(-total // batch_of(grid)))
    for start in range(0, total, batch):
        stop = min(start + batch, total)
        blocks = np.empty((*grid.size, stop - start), cells.dtype)
        for place, offset in corners:
            blocks[place] = cells[..., start + offset : stop + offset]
        coefficients = grid.analyse(blocks)
        gains, passed = model.gains(relative_power(coefficients, variance[start:stop]))
        trust[start:stop] = 1 / np.sqrt(passed * variance[start:stop])
        gains -= 1  # so the mean and whatever lies outside the band go through unchanged
        gains *= trust[start:stop]
        coefficients *= gains[:, None]
        blocks = grid.synthesise(coefficients)
        for place, offset in corners:
            change[..., start + offset : stop + offset] += blocks[place]
    return change.reshape(dealt.shape)


def _spread(values: Array, grid: BlockGrid) -> Array:
    """The sum of the blocks' values under their squared windows, where the cover is complete."""
    for axis in reversed(range(values.ndim)):
        rising, falling = np.split(taper(grid.cell[axis]).astype(values.dtype) ** 2, 2)
        lines = values.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1)
        pairs = np.stack([lines[:, :-1], lines[:, 1:]], 2)
        weights = np.stack([falling, rising], 1)
        # Along the last axis, one large product does for a great many small ones.
        spread = pairs.reshape(-1, 2) @ weights.T if lines.shape[2] == 1 else weights @ pairs
        values = spread.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])
    return values
