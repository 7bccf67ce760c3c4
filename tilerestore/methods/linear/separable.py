"""A 2-D kernel as a short sum of separable ones, applied as small matrix products.

BLAS does so much more arithmetic a second than the FFT that this wins for a short, smooth kernel.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tilerestore.core.planes import Array, working_dtype
from tilerestore.core.windows import Shape, grow, shape_of, whole
from tilerestore.methods.linear.design import Response, design_grid
from tilerestore.methods.linear.finite import FiniteFilter
from tilerestore.operators import fourier
from tilerestore.operators.blur import transfer
from tilerestore.operators.circulant import mean_power

BLOCK = (256, 256)  # with its partial results, it stays in a core's own cache
RUN = (4, 16)  # outputs of one product along y and x: more would be mostly zeros times pixels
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
        self._along_y = _banded(columns, RUN[0]).T.reshape(RUN[0], -1)
        self._along_x = _banded(rows, RUN[1])

    def apply(self, padded: Array) -> Array:
        dtype = working_dtype(padded.dtype)
        along_y, along_x = (np.ascontiguousarray(m, dtype) for m in (self._along_y, self._along_x))
        shape = tuple(n - 2 * r for n, r in zip(padded.shape, self.reach, strict=True))
        (height, width), rank = BLOCK, len(along_x)
        buffer = np.zeros(shape_of(grow(whole(BLOCK), self.reach)), dtype)
        terms = np.empty((len(buffer), rank, width), dtype)
        # Overlapping views that make each pass one batch of products, with nothing copied.
        x_in = sliding_window_view(buffer, along_x.shape[1], 1)[:, None, :: RUN[1]].swapaxes(0, 2)
        x_out = terms.reshape(len(buffer), rank, -1, RUN[1]).swapaxes(0, 2)
        y_in = sliding_window_view(terms.reshape(-1, width), along_y.shape[1], 0)
        y_in = y_in[:: RUN[0] * rank].swapaxes(1, 2)
        result, spare = np.empty(shape, dtype), np.empty(BLOCK, dtype)
        # Plain slices: with blocks this small, time spent in Python keeps other threads waiting.
        for top, left in itertools.product(range(0, shape[0], height), range(0, shape[1], width)):
            pixels = padded[top : top + len(buffer), left : left + buffer.shape[1]]
            kept = result[top : top + height, left : left + width]
            buffer[: len(pixels), : pixels.shape[1]] = pixels
            np.matmul(x_in, along_x, out=x_out)
            target = kept if kept.shape == BLOCK else spare
            np.matmul(along_y, y_in, out=target.reshape(height // RUN[0], RUN[0], width))
            if target is spare:
                kept[...] = spare[: len(kept), : kept.shape[1]]
        return result


def _banded(taps: Array, run: int) -> Array:
    """For each row of `taps`, the matrix that takes a run of inputs to their valid convolution."""
    bands = np.zeros((len(taps), taps.shape[1] + run - 1, run))
    for output in range(run):
        bands[:, output : output + taps.shape[1], output] = taps[:, ::-1]
    return bands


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
    return rank * (2 * sum(reach) + sum(RUN))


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
