"""`circulant.minimise` on a plane, as a compiled loop.

The compiled transform is that of `slab_blur.py`, in which what wraps around along y changes sign.
That makes no difference to a block which fades out before it wraps.
"""

from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.operators.compiled import native
from tilerestore.operators.slab_blur import WIDTH, Axis


def fast_length(length: int) -> int:
    """The next multiple of 4 with no prime factor above 3."""
    units = -(-length // 4)
    return 4 * min(3**k << (-(-units // 3**k) - 1).bit_length() for k in range(6))


class QuadraticForm:
    """For blocks of fast lengths. The spectra are on the `rfftn` grid of twice the rows."""

    def __init__(self, weight: Array, scaling: Array, dtype: Any) -> None:
        rows, columns = len(weight) // 4, 2 * (weight.shape[1] - 1)
        spectral = np.result_type(dtype, np.complex64)
        y, x = Axis(rows, spectral), Axis(columns, spectral)
        twist = np.exp(np.outer([0.5j, -0.5j], np.pi * np.arange(rows) / rows)).astype(spectral)
        self._tables = twist, y.radices, y.roots, x.radices, x.roots
        # The twist moves every frequency down by a quarter of a step. The spectra are even.
        v, u = 4 * _order(y.radices)[:, None] - 1, _order(x.radices)
        places = np.where(2 * u > columns, -v, v) % len(weight), np.minimum(u, columns - u)
        spectra = np.stack([weight[places], scaling[places]]) / (rows * columns)
        spectra = np.pad(spectra, [(0, 0), (0, -rows % WIDTH), (0, -columns % WIDTH)])
        self._spectra = spectra.reshape(2, y.strips, WIDTH, -1).swapaxes(2, 3).astype(dtype)

    def minimise(self, values: Array, free: Array, enough: float, steps: int) -> Array:
        """The values, with those that are `free` changed to lower the form."""
        planes = native.zeros((5, *values.shape), self._spectra.dtype)
        planes[0], planes[1] = values, free
        _, count, columns, _ = self._spectra.shape
        shapes: list[Shape] = [
            self._spectra.shape,
            (columns,),
            (1, columns // WIDTH, count * WIDTH, WIDTH),
            (1, count, columns, WIDTH),
        ]
        spectra, *scratch = (native.zeros(shape, self._tables[0].dtype) for shape in shapes)
        spectra[...] = self._spectra
        limits = np.empty(native.LANES, planes.dtype), np.array([enough]), steps
        native.run("holes:minimise", planes, spectra, self._tables, tuple(scratch), *limits)
        return planes[0]


def _order(radices: Array) -> Array:
    """The frequency at each place of an unsorted transform."""
    return np.arange(radices.prod()).reshape(radices[::-1]).T.ravel()
