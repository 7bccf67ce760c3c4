"""A PSF as a transfer function. Blur is true convolution, with the origin at index `n // 2`."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.operators import fourier


def fast_shape(shape: Sequence[int]) -> Shape:
    """The smallest shape, no smaller than this one, whose real transform is quick."""
    return tuple(fourier.fast_length(int(n)) for n in shape)


def radius_of(kernel: Array) -> Shape:
    return tuple(n // 2 for n in kernel.shape)


def transfer(psf: Array, shape: Sequence[int], dtype: DTypeLike = np.float64) -> Array:
    """The PSF's transform on the `rfftn` grid of `shape`, at the precision of the real `dtype`.

    A PSF larger than the grid is folded onto it, which samples its transform exactly.
    """
    fft = fourier.library(math.prod(shape))
    spectrum = fft.rfft(_wrap(psf.astype(dtype), -1, shape[-1]))
    # Axis by axis, so that no line of zeros is transformed.
    for axis in reversed(range(psf.ndim - 1)):
        spectrum = fft.fft(_wrap(spectrum, axis, shape[axis]), axis=axis)
    return spectrum


def _wrap(values: Array, axis: int, period: int) -> Array:
    """Lay one axis on a circle, with its centre at index 0."""
    lines = np.moveaxis(values, axis, 0)
    shape = list(values.shape)
    shape[axis] = period
    wrapped = np.zeros(shape, values.dtype)
    places = (np.arange(len(lines)) - len(lines) // 2) % period
    for start in range(0, len(lines), period):
        turn = slice(start, start + period)
        np.moveaxis(wrapped, axis, 0)[places[turn]] += lines[turn]
    return wrapped
