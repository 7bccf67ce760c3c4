"""Quadratic forms that the Fourier transform makes diagonal. Spectra have the `rfftn` layout."""

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape

# Conjugate gradients may use float32 while the spectrum's max / min is below this.
SINGLE_RANGE = 1e9


def multiply(values: Array, spectrum: Array) -> Array:
    """The product of a circulant matrix, given by its spectrum, with `values`."""
    from scipy import fft

    transform = fft.rfftn(values)
    transform *= spectrum
    return fft.irfftn(transform, values.shape, overwrite_x=True)


def mean_power(spectrum: Array, shape: Shape) -> float:
    """The mean over all frequencies of `shape`, of which `spectrum` holds half."""
    total = 2 * spectrum.sum() - spectrum[..., 0].sum()
    if shape[-1] % 2 == 0:
        total -= spectrum[..., -1].sum()
    return float(total / np.prod(shape))


def precision_for(spectrum: Array) -> type:
    return np.float32 if spectrum.max() < SINGLE_RANGE * spectrum.min() else np.float64


def minimise(
    values: Array,
    free: Array,
    weight: Array,
    scaling: Array,
    enough: float,
    steps: int,
) -> None:
    """Lower xᵀCx in place by conjugate gradients, changing only the entries marked `free`.

    C has the spectrum `weight` and the preconditioner the spectrum `scaling`. The search ends once
    two steps together lower it by less than `enough`.
    """
    residual = multiply(values, weight)
    residual *= free
    direction, previous, gained = np.zeros_like(values), np.inf, np.inf
    for _ in range(steps):
        guess = multiply(residual, scaling)
        guess *= free
        slope = float(np.vdot(residual, guess))
        direction *= slope / previous
        direction += guess
        del guess
        change = multiply(direction, weight)
        change *= free
        curvature = float(np.vdot(direction, change))
        if not (slope > 0 and curvature > 0):
            return
        length = slope / curvature
        change *= length
        residual -= change
        values -= np.multiply(direction, length, out=change)
        del change
        if gained + length * slope < enough:
            return
        previous, gained = slope, length * slope
