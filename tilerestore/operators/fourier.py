"""FFTs for fitting and design. Small ones use NumPy, since SciPy takes longer to import.

Inner loops use `scipy.fft` itself, and import it where they need it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tilerestore.core.planes import Array

SMALL = 2**18


def library(size: int) -> Any:
    """The FFT module to use. It depends only on the size, so results are repeatable."""
    if size <= SMALL:
        return np.fft
    from scipy import fft

    return fft


def rfftn(
    values: Array, shape: Sequence[int] | None = None, axes: Sequence[int] | None = None
) -> Array:
    axes = range(values.ndim) if axes is None else axes
    return library(max(values.size, math.prod(shape or ()))).rfftn(values, shape, axes)


def irfftn(spectrum: Array, shape: Sequence[int], axes: Sequence[int] | None = None) -> Array:
    axes = range(spectrum.ndim) if axes is None else axes
    return library(spectrum.size).irfftn(spectrum, shape, axes)


def fast_length(length: int) -> int:
    """The next length with no prime factor above 5."""
    length = max(length, 1)
    while pow(30, length.bit_length(), length):
        length += 1
    return length
