"""Filter every block with gains of its own, and add the blocks up without edges."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape
from tilerestore.methods.sar.blocks import BlockGrid, power_of

BATCH_PIXELS = 1 << 17  # in the blocks of one matrix product, which should stay in cache
SLAB_PIXELS = 1 << 18  # rearranged into cells at a time
UFUNC_BUFFER = 128  # NumPy copies rows shorter than its buffer, which costs a tenth of the time
LARGEST_POWER = 1e24  # times the noise's: sums of it stay finite in single precision


@dataclass(frozen=True, eq=False)
class Regularisation(Stored):
    """How far the blocks' filters depart from what their spectra ask for."""

    noise: float
    """The filters assume this multiple of the noise."""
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
) -> None:
    """Filter in place `pixels` of whole cells. The outermost cells are left unusable.

    The block that starts at each cell has noise of `variance` times `sigma`². Where blocks
    overlap, the one that passes less noise counts for more, which keeps ringing away from edges.
    """
    side, rows = grid.cell[0], _slab_rows(pixels.shape, grid)
    corners = grid.corners(variance.shape)
    row, lag = variance[0].size, corners[-1][1]
    block_weight = np.ones(lag + variance.size, pixels.dtype)  # from `lag` cells before the first
    windows = np.stack([grid.window[place].ravel() ** 2 for place, _ in corners], 1)
    windows = windows.astype(pixels.dtype)
    carried = np.zeros((*grid.cell, row), pixels.dtype)
    for start in range(0, len(variance) - 1, rows):
        slab = grid.by_cell(pixels[side * start : side * (start + rows + 1)])
        cells = np.multiply(slab, 1 / sigma, order="C").reshape(*grid.cell, -1)
        first = lag + start * row
        with np.errstate():  # which restores the buffer's size
            np.setbufsize(UFUNC_BUFFER)
            change = _change(cells, grid, model, variance[start:], block_weight[first:])
            change[..., :row] += carried
            # The last row of cells waits for the next slab's blocks.
            change, carried = change[..., :-row], change[..., -row:].copy()
            block_weights = np.stack(
                [block_weight[first - offset :][: change.shape[-1]] for _, offset in corners]
            )
            weights = (windows @ (block_weights / sigma)).reshape(change.shape)
            _add_by_cell(np.divide(change, weights, out=weights), slab, grid)


def filter_memory(shape: Shape, grid: BlockGrid, model: BlockModel, itemsize: int) -> int:
    """Peak bytes that `filter_blocks` adds to its arguments'."""
    slab = min(shape[0], (_slab_rows(shape, grid) + 1) * grid.cell[0]) * math.prod(shape[1:])
    cells = math.prod(grid.count(shape))
    batch = min(batch_of(grid), cells)
    arrays = 2 * cells + 5 * slab + 5 * batch * math.prod(grid.size)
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


def _change(
    cells: Array, grid: BlockGrid, model: BlockModel, variance: Array, block_weight: Array
) -> Array:
    """What the blocks' filters add to each cell, times their `block_weight`, which is filled in.

    In flat order a block at the end of a row takes cells from the start of the next. Such blocks
    touch only the outermost cells, and cost less to filter than to leave out.
    """
    change = np.zeros_like(cells)
    corners, variance = grid.corners(variance.shape), variance.reshape(-1)
    total = cells.shape[-1] - corners[-1][1]
    batch = -(-total // -(-total // batch_of(grid)))
    for start in range(0, total, batch):
        stop = min(start + batch, total)
        blocks = np.empty((*grid.size, stop - start), cells.dtype)
        for place, offset in corners:
            blocks[place] = cells[..., start + offset : stop + offset]
        coefficients = grid.analyse(blocks)
        gains, passed = model.gains(relative_power(coefficients, variance[start:stop]))
        block_weight[start:stop] = 1 / np.sqrt(passed * variance[start:stop])
        gains -= 1  # so the mean and whatever lies outside the band go through unchanged
        gains *= block_weight[start:stop]
        coefficients *= gains[:, None]
        blocks = grid.synthesise(coefficients)
        for place, offset in corners:
            change[..., start + offset : stop + offset] += blocks[place]
    return change


def _add_by_cell(change: Array, slab: Array, grid: BlockGrid) -> None:
    """Add flat cells to the first rows of a `by_cell` view."""
    ndim = len(grid.cell)
    change = change.reshape(*grid.cell, -1, *slab.shape[ndim + 1 :])
    # One place along x at a time, or NumPy's innermost loop would be only a cell long.
    for target, part in zip(slab.swapaxes(0, ndim - 1), change.swapaxes(0, ndim - 1), strict=True):
        target[(slice(None),) * (ndim - 1) + (slice(-1),)] += part
