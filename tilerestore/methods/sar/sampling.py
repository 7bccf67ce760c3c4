"""The blocks that a model is fitted on."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tilerestore.methods.base import Array, ArrayPlane, Patch, Sample
from tilerestore.methods.sar.overlap import relative_power
from tilerestore.methods.sar.restorer import LightInverse
from tilerestore.windows import whole

SAMPLE_PIXELS = 1 << 20  # in all the blocks together
MOST_BLOCKS = 4096


class SampleBlocks(NamedTuple):
    power: Array
    """Of the coefficients, (frequency, block), in units of each block's noise variance."""
    variance: Array
    """Each block's noise variance, over the mean one."""


def sample_blocks(sample: Sample, inverse: LightInverse) -> SampleBlocks:
    total = min(SAMPLE_PIXELS // math.prod(inverse.grid.size), MOST_BLOCKS)
    each = -(-total // len(sample.patches))
    measured = [patch for patch in sample.patches if patch.valid is None or patch.valid.any()]
    parts = zip(*(_patch_blocks(patch, inverse, each) for patch in measured), strict=True)
    return SampleBlocks(*(np.hstack(part).astype(np.float32) for part in parts))


def _patch_blocks(patch: Patch, inverse: LightInverse, count: int) -> SampleBlocks:
    grid = inverse.grid
    spans = zip(patch.pixels.shape, grid.cell, strict=True)
    shape = [max(side // n, 2) * n for side, n in spans]
    pixels, variance = inverse.apply(inverse.read(ArrayPlane(*patch), whole(shape)))
    cells = _choose(patch, inverse, shape, count)
    starts = tuple(index * n for index, n in zip(cells, grid.cell, strict=True))
    blocks = np.moveaxis(sliding_window_view(pixels, grid.size)[starts], 0, -1)
    coefficients = grid.analyse(np.multiply(blocks, 1 / inverse.noise.sigma, order="C"))
    return SampleBlocks(relative_power(coefficients, variance[cells]), variance[cells])


def _choose(patch: Patch, inverse: LightInverse, shape: list[int], count: int) -> tuple[Array, ...]:
    """The first cells of up to `count` blocks, from among the most completely measured."""
    grid = inverse.grid
    measured = np.zeros(shape, bool)
    common = whole(np.minimum(shape, patch.pixels.shape))
    measured[common] = True if patch.valid is None else patch.valid[common]
    axes = tuple(range(len(shape)))
    in_cell = grid.by_cell(measured).sum(axes)
    in_block = sliding_window_view(in_cell, (2,) * len(shape)).sum(tuple(-1 - a for a in axes))
    best = np.flatnonzero(in_block >= 0.9 * in_block.max())
    chosen = np.random.default_rng(0).permutation(best)[:count]
    return np.unravel_index(np.sort(chosen), in_block.shape)
