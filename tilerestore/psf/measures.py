"""Measures of a PSF: its width, its transfer function and its noise."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from tilerestore.psf.kernel import Floats

FWHM_PER_SIGMA = 2.3548200450309493
OVERSAMPLING = 16
FLAT_TOP = 0.9
"""The peak is the middle of what is above this share of the maximum."""


def half_width(line: Floats, peak: int) -> float:
    """The full width at half of `line[peak]`. A side that never falls so far mirrors the other."""
    level = line[peak] / 2
    sides = []
    for side in (line[peak:], line[peak::-1]):
        (below,) = np.nonzero(side < level)
        if below.size and (i := below[0]):
            sides.append(i - (level - side[i]) / (side[i - 1] - side[i]))
    return float(2 * np.mean(sides)) if sides else float(len(line))


def line_through(values: NDArray[np.floating], point: tuple[int, ...], axis: int) -> Floats:
    index = tuple(slice(None) if i == axis else p for i, p in enumerate(point))
    return values[index].astype(np.float64)


def fwhm(kernel: Floats) -> tuple[float, ...]:
    """The full width at half maximum in pixels, along each axis through the peak."""
    from scipy.interpolate import CubicSpline

    top = np.argwhere(kernel >= FLAT_TOP * kernel.max())
    peak = tuple(top[np.linalg.norm(top - top.mean(axis=0), axis=1).argmin()])
    widths = []
    for axis in range(kernel.ndim):
        line = np.pad(line_through(kernel, peak, axis), 2)
        fine = CubicSpline(np.arange(len(line)), line)(
            np.arange(0, len(line) - 1, 1 / OVERSAMPLING)
        )
        widths.append(half_width(fine, int(fine.argmax())) / OVERSAMPLING)
    return tuple(widths)


def mtf_figures(mtf: Callable[[Floats], Floats]) -> tuple[dict[float, float], float | None]:
    """The MTF in steps up to Nyquist, and where it falls to a half, in cycles per pixel."""
    frequencies = np.arange(1001) / 1000
    curve = mtf(frequencies)
    (below,) = np.nonzero(curve < 0.5)
    table = {float(frequencies[i]): float(curve[i]) for i in range(100, 501, 100)}
    return table, float(frequencies[below[0]]) if below.size else None


def white_variance(values: Floats) -> float:
    """White noise's variance, from second differences in y and x. The largest are left out."""
    squares = np.diff(np.diff(values, 2, axis=-1), 2, axis=-2).ravel() ** 2 / 36
    if not squares.size:
        return 0.0
    # The smallest 90% of a squared normal variable have a mean of 0.623.
    return float(np.sort(squares)[: math.ceil(0.9 * squares.size)].mean() / 0.623)


def noise_gain(sigmas: Floats) -> float:
    """The share of white noise's variance that a Gaussian lets through."""
    return float(np.prod(np.minimum(1, 1 / (2 * np.sqrt(np.pi) * sigmas))))
