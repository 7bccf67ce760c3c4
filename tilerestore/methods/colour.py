"""Noise that is not white, told from the scene by what the blur forbids.

A scene has no more power at a fine scale than at a coarse one. So where a measured spectrum,
less its white floor and divided by |H|², rises with frequency, the excess did not come through
the PSF: it is resampled noise, compression, or detail that a PSF too wide cannot explain.
"""

import numpy as np

from tilerestore.methods.base import Array
from tilerestore.methods.periodogram import radii
from tilerestore.windows import Shape

RINGS = np.arange(2, 11) / 16  # cycles per pixel; nearer 0, removing the mean disturbs the power
RISE = 3  # more than texture or chance gives
FLOOR_SCATTER = 2.2  # a spectrum within this factor of its least value is as good as flat
SCENE_SLOPE = -1.5  # once noise is known to be coloured, the scene is taken to fall this fast


def excess_power(power: Array, blur: Array, shape: Shape) -> Array | None:
    """The noise's power at `RINGS` in a y-x spectrum, or None if white noise explains it."""
    radius = radii(shape)
    rings = [np.abs(radius - ring) <= 1 / 32 for ring in RINGS]
    if min(np.count_nonzero(ring) for ring in rings) == 0:
        return None
    passed = np.array([blur[ring].mean() for ring in rings])
    scene = np.array([power[ring].mean() for ring in rings]) / passed
    measured = np.array([np.median(power[ring]) for ring in rings])  # blind to periodic scenes
    ceiling = np.minimum.accumulate(measured) + 1e-30  # noise does not rise with frequency either
    unexplained = np.minimum(measured, 1.3 * ceiling) - FLOOR_SCATTER * ceiling[-1]
    if not np.any(unexplained > RISE * passed * np.minimum.accumulate(scene)):
        return None
    fall = RINGS**SCENE_SLOPE
    noise = np.minimum(measured - passed * fall * np.minimum.accumulate(scene / fall), ceiling)
    return np.maximum.accumulate(np.maximum(noise, ceiling[-1])[::-1])[::-1]


def on_grid(profile: Array | tuple[float, ...], shape: Shape) -> Array:
    """Values at `RINGS`, spread over the rfft2 grid of the last two axes."""
    return np.exp(np.interp(radii(shape), RINGS, np.log(profile)))
