"""The noise in each block, where it grows with the light or has to be measured."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, grow, shape_of, whole
from tilerestore.estimation.noise import Noise
from tilerestore.methods.linear.finite import FiniteFilter, filter_memory
from tilerestore.methods.sar.blocks import BlockGrid, taper
from tilerestore.operators.blur import radius_of

LARGEST_VARIANCE = 1e6  # times the mean one
LEAST_MEASURED = 0.3  # of the modelled variance, which noisy blocks in the sample inflate


class NoiseMap:
    """A block's noise comes from all the pixels that the kernel gathers into it."""

    def __init__(self, noise: Noise, kernel: Array, grid: BlockGrid, probe: Array | None) -> None:
        self.noise, self.grid, self.reach = noise, grid, radius_of(kernel)
        shares = [_shares(r, n) for r, n in zip(self.reach, grid.cell, strict=True)]
        weights = reduce(lambda rest, share: np.tensordot(rest, share, (0, 0)), shares, kernel**2)
        self.gather = FiniteFilter(weights / weights.sum())
        self.probe = None if probe is None else FiniteFilter(probe)

    def relative(self, padded: Array) -> Array:
        """For the block at each cell, its variance over the sample's mean variance.

        `padded` is the blurred image: whole cells, and the kernel's reach around them.
        """
        modelled = self.modelled(padded)
        if self.probe is None:
            return modelled
        return np.clip(
            self._measured(padded, self.probe), LEAST_MEASURED * modelled, LARGEST_VARIANCE
        )

    def modelled(self, padded: Array) -> Array:
        if not self.noise.gain:
            return np.ones(self.grid.count(self._around(padded, (0,) * padded.ndim).shape))
        margin = [r // n * n for r, n in zip(self.reach, self.grid.cell, strict=True)]
        levels = self._cell_means(self._around(padded, margin))
        variance = np.pad(self.noise.variance_at(levels) / self.noise.variance, 1, "edge")
        return np.clip(self.gather.apply(variance), 1 / LARGEST_VARIANCE, LARGEST_VARIANCE)

    def _measured(self, padded: Array, probe: FiniteFilter) -> Array:
        noise = probe.apply(self._around(padded, probe.reach))
        noise /= self.noise.sigma
        with np.errstate(over="ignore"):
            power = self._cell_means(np.square(noise, out=noise))
        for axis in range(power.ndim):
            power = (power + np.roll(power, -1, axis)) / 2
        return power

    def _around(self, padded: Array, margin: Sequence[int]) -> Array:
        spare = [m - r for m, r in zip(margin, self.reach, strict=True)]
        return padded[grow(whole(padded.shape), spare)]

    def _cell_means(self, values: Array) -> Array:
        for axis, n in enumerate(self.grid.cell):
            split = (*values.shape[:axis], -1, n, *values.shape[axis + 1 :])
            values = values.reshape(split).mean(axis + 1, dtype=float)
        return values


def map_memory(
    cells: Shape, grid: BlockGrid, reach: Shape, probe: Array | None, itemsize: int
) -> int:
    """Peak bytes of `NoiseMap.relative`, for whole cells of this shape."""
    padded = shape_of(grow(whole(cells), reach))
    margin = [r // n + 1 for r, n in zip(reach, grid.cell, strict=True)]
    means = 16 * math.prod(padded) // grid.cell[0] + filter_memory(grid.count(cells), margin, 8)
    return means + (0 if probe is None else filter_memory(cells, radius_of(probe), itemsize))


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
