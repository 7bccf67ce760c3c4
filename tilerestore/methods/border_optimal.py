"""The expected value of the pixels that were not measured, given those that were.

The blurred image has the spectrum G = |H|²S + N, so the expectation minimises gᵀG⁻¹g. Filtering the
completed image then gives the exact Wiener estimate, Davarian's (6-5), with no matrix to invert.
"""

import numpy as np
from scipy import fft

from tilerestore.methods.base import Array
from tilerestore.methods.border_extrapolation import dilate
from tilerestore.methods.circulant import mean_power, minimise, multiply

# Iteration ends when gᵀG⁻¹g, which is about 1 a pixel, gains this little per pixel of shoreline.
ENOUGH = 0.02
MOST_STEPS = 150
# A hole is wide if it holds a box of this radius.
WIDE = 2


def complete(block: Array, missing: Array, power: Array) -> None:
    """Predict the missing pixels of a periodic block of mean 0 and spectrum `power`, in place."""
    wide = dilate(~dilate(~missing, WIDE), WIDE)
    precision = 1 / power
    lone = 1 / mean_power(precision, block.shape)

    def precondition(residual: Array) -> Array:
        # Deep in a hole the pixels vary as the image does; between measured ones they hardly can.
        if not wide.any():
            return residual * lone
        guess = multiply(residual * wide, power)
        return np.multiply(residual, lone, out=guess, where=~wide)

    shore = np.count_nonzero(missing & dilate(~missing))
    minimise(block, missing, precision, precondition, ENOUGH * shore, MOST_STEPS)


def complete_half_space(block: Array, missing: Array, power: Array, axis: int, sign: int) -> None:
    """The same without iteration, where all is missing beyond one straight border.

    G factors into |A|², with A causal across the border. Dividing by A leaves white innovations;
    those beyond the border are expected to be 0; multiplying by A gives the prediction.
    """
    cepstrum = np.moveaxis(fft.irfftn(np.log(power), block.shape), axis, -1)
    lag = sign * fft.fftfreq(block.shape[axis])
    cepstrum *= np.where(np.abs(lag) == 0.5, 0.5, (1 + np.sign(lag)) / 2)
    factor = np.exp(fft.rfftn(np.moveaxis(cepstrum, -1, axis)))
    del cepstrum
    innovations = multiply(block, 1 / factor)
    innovations *= missing
    np.subtract(block, multiply(innovations, factor), out=block, where=missing)
