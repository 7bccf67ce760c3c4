"""Half-overlapping blocks under a sine window, and their Fourier coefficients.

The frequencies are odd multiples of half a cycle a block. At these no coefficient is its own
conjugate, and the window leaks nothing of a block's mean past the lowest coefficients.

Pixels are first rearranged into cells of half a block's side, with the cells along the last axis.
A block is then two cells each way, and every step is a matrix product over many blocks.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape, Window


@dataclass(frozen=True, eq=False)
class BlockGrid(Stored):
    """Blocks that start at every multiple of `cell`.

    Coefficients have the shape (frequency, real and imaginary part, block). White noise of
    variance 1 gives each frequency a mean power of 1.
    """

    cell: Shape
    band: Shape
    """How many of each axis's positive frequencies are kept: at most the cell's side."""

    @cached_property
    def size(self) -> Shape:
        return tuple(2 * n for n in self.cell)

    @cached_property
    def window(self) -> Array:
        return reduce(np.multiply.outer, map(taper, self.cell))

    @cached_property
    def frequencies(self) -> list[Array]:
        """Per axis, in radians a pixel. The first axis needs no negative ones."""
        return [
            np.pi * (np.arange(-band if axis else 0, band) + 0.5) / n
            for axis, (n, band) in enumerate(zip(self.cell, self.band, strict=True))
        ]

    @cached_property
    def waves(self) -> list[Array]:
        """Per axis, the complex matrix from a block's pixels to its coefficients."""
        return [
            taper(n) / math.sqrt(n) * np.exp(-1j * np.outer(omega, np.arange(2 * n) + 0.5 - n))
            for n, omega in zip(self.cell, self.frequencies, strict=True)
        ]

    @cached_property
    def _steps(self) -> list[Array]:
        """`waves` as real matrices. The first takes real pixels, the others complex values."""
        first, *others = self.waves
        pairs = [(first.real, first.imag)]
        pairs += [(np.hstack([w.real, -w.imag]), np.hstack([w.imag, w.real])) for w in others]
        return [np.stack(pair, 1).reshape(-1, pair[0].shape[1]) for pair in pairs]

    @cached_property
    def _lowest(self) -> Array:
        """The frequencies whose real parts share the block's mean equally."""
        low = (np.abs(f) < np.pi / n for f, n in zip(self.frequencies, self.cell, strict=True))
        return np.flatnonzero(reduce(np.logical_and.outer, low))

    def cover(self, window: Window) -> Window:
        """The pixels of all the blocks that touch a window."""
        return tuple(
            slice((s.start // n - 1) * n, (-(-s.stop // n) + 1) * n)
            for s, n in zip(window, self.cell, strict=True)
        )

    def count(self, shape: Sequence[int]) -> Shape:
        """The whole cells in an array, per axis."""
        return tuple(side // n for side, n in zip(shape, self.cell, strict=True))

    def by_cell(self, pixels: Array) -> Array:
        """A view of whole cells: the axes of the place in a cell, then those of the cell."""
        counts = self.count(pixels.shape)
        whole = pixels[tuple(slice(c * n) for c, n in zip(counts, self.cell, strict=True))]
        split = whole.reshape([n for pair in zip(counts, self.cell, strict=True) for n in pair])
        return split.transpose([*range(1, split.ndim, 2), *range(0, split.ndim, 2)])

    def corners(self, counts: Shape) -> list[tuple[Window, int]]:
        """Each cell's place in a block, and how far it is from the first in flat cell order."""
        return [
            (
                tuple(slice(i * n, (i + 1) * n) for i, n in zip(corner, self.cell, strict=True)),
                sum(i * math.prod(counts[axis + 1 :]) for axis, i in enumerate(corner)),
            )
            for corner in itertools.product((0, 1), repeat=len(counts))
        ]

    def analyse(self, blocks: Array) -> Array:
        """The coefficients of blocks of shape (*size, block), less each block's mean."""
        values, done = blocks, 1
        for step in self._steps:
            values = step.astype(blocks.dtype) @ values.reshape(done, step.shape[1], -1)
            done *= len(step) // 2
        return self._without_mean(values.reshape(done, 2, -1))

    def synthesise(self, coefficients: Array) -> Array:
        """Blocks without a mean, tapered twice: they add up to the pixels that were analysed."""
        values, left = self._without_mean(coefficients), len(coefficients)
        share = 2.0 ** (1 / len(self.cell) - 1)  # of the frame's redundancy, per axis
        for step in reversed(self._steps):
            left //= len(step) // 2
            values = (share * step.T).astype(values.dtype) @ values.reshape(left, len(step), -1)
        return values.reshape(*self.size, -1)

    def _without_mean(self, coefficients: Array) -> Array:
        lowest = coefficients[self._lowest, 0]
        coefficients[self._lowest, 0] = lowest - np.add.reduce(lowest) / len(lowest)
        return coefficients

    def seen(self, spectra: Array) -> Array:
        """The mean power of each coefficient, for spectra on a full FFT grid in the last axes."""
        ndim = len(self.cell)
        for wave in self.waves:
            side = spectra.shape[-ndim]
            leakage = np.abs(np.fft.fft(wave.conj(), side)) ** 2 / side
            spectra = np.tensordot(spectra, leakage.astype(spectra.dtype), (-ndim, 1))
        return spectra.reshape(*spectra.shape[:-ndim], -1)


def taper(cell: int) -> Array:
    """The sine window, whose squares add up to 1 where two blocks overlap."""
    return np.sin(np.pi * (np.arange(2 * cell) + 0.5) / (2 * cell))


def power_of(coefficients: Array) -> Array:
    return np.einsum("kpn,kpn->kn", coefficients, coefficients)
