"""The blocks that a model is fitted on."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tilerestore.core.planes import Array, ArrayPlane, Patch, Sample
from tilerestore.core.windows import Shape, whole
from tilerestore.methods.sar.blocks import BlockGrid
from tilerestore.methods.sar.overlap import relative_power
from tilerestore.methods.sar.restorer import LightInverse

SAMPLE_PIXELS = 1 << 20  # in all the blocks together
MOST_BLOCKS = 4096
LOUD = 2.0  # times the modelled variance: by chance, hardly any block's noise measures more
UNEVEN_SHARE = 0.1  # the probe is kept if the mean excess over LOUD reaches this


class SampleBlocks(NamedTuple):
    power: Array
    """Of the coefficients, (frequency, block), in units of each block's noise variance."""
    variance: Array
    """Each block's noise variance, over the mean one."""


def sample_blocks(sample: Sample, inverse: LightInverse) -> tuple[SampleBlocks, LightInverse]:
    """Draw blocks. Also return the inverse, without its probe if the noise model is enough."""
    total = min(SAMPLE_PIXELS // math.prod(inverse.grid.size), MOST_BLOCKS)
    patches = [patch for patch in sample.patches if patch.valid is None or patch.valid.any()]
    parts = [_patch_blocks(patch, inverse, -(-total // len(patches))) for patch in patches]
    coefficients, modelled, measured = (np.concatenate(p, -1) for p in zip(*parts, strict=True))
    variance = measured
    if np.maximum(measured / modelled - LOUD, 0).mean() < UNEVEN_SHARE:
        variance, inverse = modelled, replace(inverse, probe=None)
    power = relative_power(coefficients, variance)
    return SampleBlocks(power.astype(np.float32), variance), inverse


def _patch_blocks(patch: Patch, inverse: LightInverse, count: int) -> tuple[Array, Array, Array]:
    """Some blocks' coefficients, and their noise variance without the probe and with it."""
    grid = inverse.grid
    spans = zip(patch.pixels.shape, grid.cell, strict=True)
    shape = tuple(max(side // n, 2) * n for side, n in spans)
    padded = inverse.read(ArrayPlane(*patch), whole(shape))
    pixels, measured = inverse.apply(padded)
    cells = _choose(patch, grid, shape, count)
    starts = tuple(index * n for index, n in zip(cells, grid.cell, strict=True))
    blocks = np.moveaxis(sliding_window_view(pixels, grid.size)[starts], 0, -1)
    coefficients = grid.analyse(np.multiply(blocks, 1 / inverse.noise.sigma, order="C"))
    return coefficients, inverse.noise_map.modelled(padded)[cells], measured[cells]


def _choose(patch: Patch, grid: BlockGrid, shape: Shape, count: int) -> tuple[Array, ...]:
    """The first cells of up to `count` blocks, from among the most completely measured."""
    valid = np.zeros(shape, bool)
    common = whole(tuple(map(min, shape, patch.pixels.shape)))
    valid[common] = True if patch.valid is None else patch.valid[common]
    axes = tuple(range(len(shape)))
    in_cell = grid.by_cell(valid).sum(axes)
    in_block = sliding_window_view(in_cell, (2,) * len(shape)).sum(tuple(-1 - a for a in axes))
    best = np.flatnonzero(in_block >= 0.9 * in_block.max())
    chosen = np.random.default_rng(0).permutation(best)[:count]
    return np.unravel_index(np.sort(chosen), in_block.shape)
