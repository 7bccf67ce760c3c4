"""The noise in each block, where it grows with the light."""

import math
from functools import reduce

import numpy as np

from tilerestore.methods.base import Array
from tilerestore.methods.blur import radius_of
from tilerestore.methods.filter import FiniteFilter
from tilerestore.methods.noise import Noise
from tilerestore.methods.sar.blocks import BlockGrid, taper

LEAST_VARIANCE = 1e-6  # of the mean's


class NoiseMap:
    """A block's noise comes from all the pixels that the kernel gathers into it."""

    def __init__(self, noise: Noise, kernel: Array, grid: BlockGrid) -> None:
        self.noise, self.grid, self.reach = noise, grid, radius_of(kernel)
        shares = [_shares(r, n) for r, n in zip(self.reach, grid.cell, strict=True)]
        weights = reduce(lambda rest, share: np.tensordot(rest, share, (0, 0)), shares, kernel**2)
        self.gather = FiniteFilter(weights / weights.sum())

    def relative(self, padded: Array) -> Array:
        """For the block at each cell, its variance over the sample's mean variance.

        `padded` is the blurred image: whole cells, and the kernel's reach around them.
        """
        inner = [n - 2 * r for n, r in zip(padded.shape, self.reach, strict=True)]
        if not self.noise.gain:
            return np.ones(self.grid.count(inner))
        spare = (r % n for r, n in zip(self.reach, self.grid.cell, strict=True))
        sums = padded[tuple(slice(s, n - s) for s, n in zip(spare, padded.shape, strict=True))]
        for axis, n in enumerate(self.grid.cell):
            split = (*sums.shape[:axis], -1, n, *sums.shape[axis + 1 :])
            sums = sums.reshape(split).sum(axis + 1, dtype=float)
        variance = self.noise.variance_at(sums / math.prod(self.grid.cell)) / self.noise.variance
        return np.maximum(self.gather.apply(np.pad(variance, 1, "edge")), LEAST_VARIANCE)


def _shares(reach: int, cell: int) -> Array:
    """Along an axis, how much of a block's window each tap of the kernel takes from each cell.

    The cells are in the order of a convolution; the last is empty, to make their number odd.
    """
    margin = reach // cell
    source = np.arange(2 * cell) - np.arange(-reach, reach + 1)[:, None]
    columns = margin + 1 - np.clip(source // cell, -margin, margin + 1)
    shares = np.zeros((2 * reach + 1, 2 * margin + 3))
    np.add.at(shares, (np.arange(len(shares))[:, None], columns), taper(cell) ** 2)
    return shares
