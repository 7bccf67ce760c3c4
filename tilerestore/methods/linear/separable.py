"""A 2-D kernel as a short sum of separable ones, which beats the FFT if it is short and smooth."""

import itertools
from collections.abc import Sequence

import numpy as np

from tilerestore.core.planes import Array, working_dtype
from tilerestore.core.windows import Shape
from tilerestore.methods.linear.design import Response, design_grid
from tilerestore.methods.linear.finite import FiniteFilter
from tilerestore.operators import fourier
from tilerestore.operators.blur import transfer
from tilerestore.operators.circulant import mean_power
from tilerestore.operators.compiled import native

BLOCK = (128, 2176)  # pixels converted to the working type at a time: as wide as a tile and halo
RUN = (4, 4 * native.LANES)  # outputs that the compiled loop makes at once, along y and x
TERM_COST = 20  # multiply-adds a pixel that each term costs besides its taps
# Multiply-adds a pixel that take as long as the two transforms.
FFT_COST = 270
# Using few terms and a short kernel may add this share to the squared error: 0.04 dB.
TOLERANCE = 0.01
SHARES_OF_REACH = (0.6, 0.8, 1.0)
ALTERNATIONS = 4


class SeparableFilter(FiniteFilter):
    """Convolution with `columns.T @ rows`."""

    def __init__(self, columns: Array, rows: Array) -> None:
        super().__init__(columns.T @ rows)
        self._along = rows[:, ::-1]
        self._down = np.zeros((len(columns), RUN[0], columns.shape[1] + RUN[0] - 1))
        for row in range(RUN[0]):
            self._down[:, row, row : row + columns.shape[1]] = columns[:, ::-1]

    def apply(self, padded: Array) -> Array:
        dtype, (extra_rows, extra_columns) = (
            working_dtype(padded.dtype),
            np.subtract(self.kernel.shape, 1).tolist(),
        )
        height, width = len(padded) - extra_rows, padded.shape[1] - extra_columns
        if width < RUN[1]:
            return super().apply(padded)
        # An odd number of cache lines a row, so that a column does not fall into one cache set.
        stride = (-(-(min(BLOCK[1], width) + extra_columns) // native.LANES) | 1) * native.LANES
        buffer = native.zeros((BLOCK[0] + extra_rows, stride), dtype)
        terms = native.zeros((len(self._along), RUN[0], stride), dtype)
        down = native.in_fours(np.concatenate(self._down), dtype)
        taps = down, stride * np.arange(down.shape[1]), np.ascontiguousarray(self._along, dtype)
        result = np.empty((height, width), dtype)
        for top, first in itertools.product(range(0, height, BLOCK[0]), range(0, width, BLOCK[1])):
            left = min(first, width - RUN[1])
            count, rows = min(BLOCK[1], width - left), result[top : top + BLOCK[0]]
            pixels = padded[top : top + len(buffer), left : left + count + extra_columns]
            buffer[: len(pixels), : pixels.shape[1]] = pixels
            native.run("products:separable", buffer, taps, terms, rows, left, count)
        return result


class SeparableDesign:
    """Weighted least squares against the ideal filter, for the columns and the rows in turn."""

    def __init__(self, response: Response, reach: Shape) -> None:
        self.spectra, self.gain = response.on(design_grid(tuple(2 * r for r in reach)))
        self.error_weight = response.error_weight(self.spectra, self.gain)
        weight = self.error_weight.copy()
        weight.flat[0] = 100 * weight.max()  # holds the sum at 1
        self.covariance = fourier.irfftn(weight, self.spectra.shape)
        self.target = fourier.irfftn(weight * self.gain, self.spectra.shape)
        self.ideal = fourier.irfftn(self.gain, self.spectra.shape)

    def factors(self, reach: Shape, rank: int) -> tuple[Array, Array]:
        """The `columns` and `rows` of a `SeparableFilter` whose kernel sums to 1."""
        covariance = _around_origin(self.covariance, [2 * r for r in reach])
        target = _around_origin(self.target, reach)
        rows = np.linalg.svd(_around_origin(self.ideal, reach))[2][:rank]
        for _ in range(ALTERNATIONS):
            columns = _orthonormal(_best_columns(_orthonormal(rows), covariance, target))
            rows = _best_columns(columns, covariance.T, target.T)
        return columns, rows / (columns.sum(1) @ rows.sum(1))

    def is_good(self, reach: Shape, rank: int) -> bool:
        columns, rows = self.factors(reach, rank)
        excess = np.abs(transfer(columns.T @ rows, self.spectra.shape) - self.gain) ** 2
        return mean_power(self.error_weight * excess, self.spectra.shape) <= TOLERANCE


def _around_origin(values: Array, radii: Sequence[int]) -> Array:
    return values[np.ix_(*(np.arange(-r, r + 1) for r in radii))]


def _orthonormal(rows: Array) -> Array:
    return np.linalg.qr(rows.T)[0].T


def _best_columns(rows: Array, covariance: Array, target: Array) -> Array:
    """Solve the normal equations, which are Toeplitz in each pair of terms."""
    rank, length = len(rows), len(target)
    pairs = np.array([[np.correlate(a, b, "full") for b in rows] for a in rows])
    index = np.arange(length)
    blocks = (pairs @ covariance.T)[:, :, index[:, None] - index + length - 1]
    matrix = blocks.swapaxes(1, 2).reshape(rank * length, -1)
    matrix[np.diag_indices_from(matrix)] *= 1 + 1e-14
    return np.linalg.solve(matrix, (rows @ target.T).ravel()).reshape(rank, length)


def _cost(reach: Shape, rank: int) -> int:
    return rank * (2 * sum(reach) + TERM_COST)


def cheapest_separable(response: Response, reach: Shape) -> tuple[Shape, int] | None:
    """The reach and rank of the quickest such filter that is good, if any beats the FFT."""
    if len(reach) != 2 or _cost(reach, 1) > FFT_COST / 2:
        return None
    radii = {tuple(round(share * r) for r in reach) for share in SHARES_OF_REACH}
    options = [(r, rank) for r in sorted(radii) for rank in range(1, min(2 * min(r) + 1, 4) + 1)]
    design = SeparableDesign(response, reach)
    for option in sorted(options, key=lambda option: _cost(*option)):
        if _cost(*option) < FFT_COST and design.is_good(*option):
            return option
    return None
