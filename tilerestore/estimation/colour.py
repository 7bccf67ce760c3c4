"""Coloured noise: the part of a spectrum that cannot have come through the PSF.

A scene has no more power at a fine scale than at a coarse one. So where a measured spectrum,
less its white floor and divided by |H|², rises with frequency, the excess did not come through
the PSF: it is resampled noise, compression, or detail that a PSF too wide cannot explain.
"""

import itertools

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.estimation.periodogram import radii

# Part of the model format: stored coloured noise is its power at these frequencies.
RINGS = np.array([1, 1.5, 2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 20]) / 32  # cycles per pixel
RISE = 2  # a spectrum that rises by this factor cannot be texture or chance
STEEP_RISE = 10  # a rise by this factor counts even if only a few directions show it
FLAT = 2.2  # a spectrum within this factor of its least value is as good as white
SCENE_SLOPE = -1.5  # the exponent with which the scene is assumed to fall where noise hides it


def excess_power(power: Array, blur: Array, shape: Shape) -> Array | None:
    """The noise's power at `RINGS` in a y-x spectrum, or None if white noise explains it."""
    centres, rings = _rings(shape)
    if not rings:
        return None
    mean, passed = (np.array([v[ring].mean() for ring in rings]) + 1e-30 for v in (power, blur))
    median = np.array([np.median(power[ring]) for ring in rings])  # ignores periodic patterns
    ceiling = 1.3 * np.minimum.accumulate(mean)  # noise does not rise with frequency either
    scene = np.minimum.accumulate(mean / passed)
    # A Hann window's side lobes fall with the sixth power of the distance, in steps of the grid.
    floor = FLAT * mean.min() + power.max() / (centres * min(shape[-2:])) ** 6
    by_median, by_mean = (np.minimum([median, mean], ceiling) - floor) / passed / scene
    rising = (by_median > RISE) | (by_mean > STEEP_RISE)
    if not rising.any():
        return None
    turn = centres[np.argmin(scene[: np.flatnonzero(rising)[-1]])]
    scene *= np.maximum(centres / turn, 1) ** SCENE_SLOPE
    noise = np.clip(mean - passed * scene, mean.min(), ceiling)
    return np.interp(RINGS, centres, np.maximum.accumulate(noise[::-1])[::-1])


def beyond_texture(quiet: Array, overall: Array, shape: Shape) -> Array:
    """The power at `RINGS` of quiet blocks, less as much of the usual texture as they can hold."""
    centres, rings = _rings(shape, nearest=1)
    quiet, overall = (np.array([v[ring].mean() for ring in rings]) for v in (quiet, overall))
    share = min(np.min(quiet / overall), 0.9)
    noise = np.maximum((quiet - share * overall) / (1 - share), quiet.min())
    return np.interp(RINGS, centres, np.maximum.accumulate(noise[::-1])[::-1])


def capped(level: float, power: Array, shape: Shape) -> Array:
    """Noise of this power at `RINGS`, but nowhere more than the y-x spectrum holds."""
    centres, rings = _rings(shape)
    return np.minimum(np.interp(RINGS, centres, [power[ring].mean() for ring in rings]), level)


def _rings(shape: Shape, nearest: int = 2) -> tuple[Array, list[Array]]:
    """The radii that this grid resolves, and the frequencies around each."""
    radius, step = radii(shape), 1 / min(shape[-2:])
    centres = RINGS[nearest * step <= RINGS]  # nearer 0, removing the mean disturbs the power
    rings = [np.abs(radius - c) <= max(step / 2, min(c / 6, 1 / 32)) for c in centres]
    filled = [ring.any() for ring in rings]
    return centres[filled], list(itertools.compress(rings, filled))


def on_grid(profile: Array | tuple[float, ...], shape: Shape) -> Array:
    """Values at `RINGS`, spread over the rfft2 grid of the last two axes."""
    return np.exp(np.interp(radii(shape), RINGS, np.log(profile)))
