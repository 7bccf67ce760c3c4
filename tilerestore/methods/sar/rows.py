"""`overlap.filter_blocks` for the default model on a large plane, as a compiled loop."""

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.methods.sar.blocks import BlockGrid, taper
from tilerestore.methods.sar.mixture import NEGLIGIBLE, SpectrumMixture
from tilerestore.methods.sar.overlap import LARGEST_POWER
from tilerestore.operators.compiled import native
from tilerestore.operators.compiled.native import LANES, in_fours, zeros


def filter_rows(
    pixels: Array, grid: BlockGrid, model: SpectrumMixture, sigma: float, variance: Array
) -> None:
    """Filter in place contiguous `pixels` of whole cells, at least `LANES` wide."""
    (tall, wide), width, count = grid.cell, pixels.shape[1], variance.shape[1]
    vertical, horizontal = (
        np.vstack([wave[-band:].real, -wave[-band:].imag])
        for wave, band in zip(grid.waves, grid.band, strict=True)
    )
    stride, spaced = _stride(width), _stride(count + LANES)
    tapers = zeros((2, max(grid.size)))
    tapers[0, : 2 * tall], tapers[1, : 2 * wide] = taper(tall) ** 2, taper(wide) ** 2
    down = (
        in_fours(vertical / sigma),
        width * np.arange(2 * tall),
        in_fours(vertical.T * (sigma / 2)),  # The frame is twice redundant.
        stride * np.arange(len(vertical)),
        zeros((_fours(len(vertical)), stride)),
        zeros((_fours(2 * tall), stride)),
        zeros((tall, stride)),
        tapers,
        zeros((spaced,)),
        zeros((2, stride)),
    )
    places = np.arange(2 * wide)
    across = (
        in_fours(horizontal),
        places % wide * spaced + places // wide,
        in_fours(horizontal.T),
        LANES * np.arange(len(horizontal)),
        zeros((len(vertical), wide, spaced)),
        zeros((len(vertical), _fours(len(horizontal)), LANES)),
        zeros((len(vertical), _fours(2 * wide), spaced)),
    )
    native.run("blocks:filter_plane", pixels, variance, down, across, *_tables(model))


def _tables(model: SpectrumMixture) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The model's two matrices, and scratch for what goes into them and comes out."""
    slopes = np.hstack(model.scores)  # The intercepts multiply a last row of ones.
    power = zeros((slopes.shape[1], LANES))
    power[-1] = 1
    limits = np.array([NEGLIGIBLE, LARGEST_POWER], np.float32)
    tables = in_fours(slopes), in_fours(model.outputs), LANES * np.arange(max(slopes.shape)), limits
    scratch = (zeros((_fours(n), LANES)) for n in (len(slopes), len(model.outputs), 1))
    return tables, (power, *scratch)


def _fours(rows: int) -> int:
    return -(-rows // 4) * 4


def _stride(length: int) -> int:
    """An odd number of cache lines, so that a column does not fall into one cache set."""
    return (-(-length // LANES) | 1) * LANES
