"""Blur of a plane by a PSF that is short, or a sum of a few separable ones. It needs no FFT."""

import numpy as np
from numpy.typing import DTypeLike

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.operators.compiled import native
from tilerestore.operators.slab_blur import scene_shape

MOST_TAPS = 160
"""With more products than this for each pixel, the FFT is faster."""
LEAST_WIDTH = 64
"""The compiled loops take this many pixels of a row at once."""
NEGLIGIBLE = 1e-7
"""Terms that are this much weaker than the first are lost in single precision."""

Terms = tuple[Array, Array]
"""The columns and the rows whose outer products add up to a PSF."""


def separable_terms(psf: Array, shape: Shape) -> Terms | None:
    """The PSF's terms, if they are the faster way to blur pixels of this shape."""
    if psf.ndim != 2 or shape[1] < LEAST_WIDTH or sum(psf.shape) > MOST_TAPS:
        return None
    columns, strengths, rows = np.linalg.svd(psf, full_matrices=False)
    rank = int(np.sum(strengths > NEGLIGIBLE * strengths[0]))
    if rank * sum(psf.shape) > MOST_TAPS:
        return None
    return (columns * strengths).T[:rank], rows[:rank]


class SeparableBlur:
    """Valid convolution, like `SlabBlur`."""

    def __init__(self, terms: Terms, shape: Shape, dtype: DTypeLike) -> None:
        self._terms, self.dtype = terms, np.dtype(dtype)
        self.kernel_shape = tuple(factors.shape[1] for factors in terms)
        self.shape, self.scene_shape = shape, scene_shape(shape, self.kernel_shape)

    def taps(self, *, adjoint: bool) -> tuple[tuple[Array, ...], Array]:
        """What `rows.correlate_row` takes: its taps, and its lines.

        The adjoint reads pixels that have zeros on all sides, one less than the PSF is wide.
        """
        height, width = self.kernel_shape
        length = self.scene_shape[1] + adjoint * (width - 1)
        down, along = (
            np.array(factors if adjoint else factors[:, ::-1], self.dtype, order="C")
            for factors in self._terms
        )
        starts = (np.arange(len(along))[:, None] * length + np.arange(width)).ravel()
        taps = np.arange(height) * length, down, starts, along.ravel()
        return taps, np.empty((len(down), length), self.dtype)

    def apply(self, values: Array, *, adjoint: bool) -> Array:
        margins = [(adjoint * (n - 1),) * 2 for n in self.kernel_shape]
        source = np.pad(np.ascontiguousarray(values, self.dtype), margins)
        result = np.empty(self.scene_shape if adjoint else self.shape, self.dtype)
        native.run("rows:correlate", source, *self.taps(adjoint=adjoint), result)
        return result
