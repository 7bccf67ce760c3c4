"""How wide a blur can be at most, from how quickly the light falls off.

Light is never negative. So under a Gaussian blur no part of a picture falls off faster than the
image of a single point does: the second derivative of its logarithm is -1 / sigma² at least.
"""

import numpy as np

from tilerestore.core.planes import Array, Sample
from tilerestore.estimation.noise import Noise

SMOOTHING = 1.0
"""Pixels. It takes most of the noise out of the derivative."""
SIGNIFICANT = 5
"""Standard deviations of what noise is left."""
WITNESSES = 50
"""This many pixels must show the fall, so that a flaw cannot."""


def widest_sigmas(sample: Sample, noise: Noise, ground: float) -> Array:
    """The bound along each axis. It is infinite where the picture gives none."""
    from scipy import ndimage

    ndim = len(sample.shape)
    falls: list[list[Array]] = [[np.zeros(WITNESSES)] for _ in range(ndim)]
    point = ndimage.gaussian_filter(np.pad(np.ones((1,) * ndim), 5), SMOOTHING)
    passed, bent = np.linalg.norm(point), np.linalg.norm(np.diff(point, 2))
    for pixels, valid in sample.patches:
        smooth = ndimage.gaussian_filter(pixels.astype(np.float32), SMOOTHING, truncate=6)
        sigma, light = np.sqrt(noise.variance_at(smooth)), smooth - ground
        clear = light > 2 * SIGNIFICANT * passed * sigma
        if valid is not None:
            clear &= ndimage.minimum_filter(valid, 7)
        light = np.where(clear, light, np.nan)
        logarithm, doubt = np.log(light), SIGNIFICANT * bent * sigma / light
        for axis in range(ndim):
            fall, spread = -np.diff(logarithm.swapaxes(0, axis), 2, 0), doubt.swapaxes(0, axis)
            fall -= np.maximum(spread[2:], spread[:-2])
            # The smoothing sees a mirror at the faces, which bends the light there.
            falls[axis].append(fall[2:-2][fall[2:-2] > 0])
    steepest = np.array([np.partition(np.concatenate(f), -WITNESSES)[-WITNESSES] for f in falls])
    with np.errstate(divide="ignore"):
        return np.sqrt(np.maximum(1 / steepest - SMOOTHING**2, 0))
