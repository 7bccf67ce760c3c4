"""Noise that is not white: what resampling, compression or an inexact PSF leave in an image.

Such noise is modelled as a sum of a few smooth spectra, which are fitted together with the scene.
So whatever the PSF cannot have let through counts as noise, and is never amplified to match.
"""

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.estimation.periodogram import Periodogram, plane_mean, radii
from tilerestore.estimation.quiet import SIDE
from tilerestore.estimation.whittle import SpectrumFit, fit_spectra

# Part of the model format: stored coloured noise is its power at these frequencies.
RINGS = np.array([1, 1.5, 2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 20]) / 32  # cycles per pixel
COLOURS = np.array(
    [
        np.ones_like(RINGS),  # white
        np.exp(-8 * RINGS**2),  # interpolated once
        np.exp(-24 * RINGS**2),  # interpolated twice, or compressed
        1 / (1 + (RINGS / 0.15) ** 2),  # detail that leaks past the PSF, as at seams and clipping
    ]
)
PASSED = 0.25
"""|H|² from which taking noise for scene would at worst double it."""
EVIDENCE = 0.01
"""By how much colour must lower the misfit. Scenes that stray from the model account for less."""


def coloured_noise(
    spectrum: Periodogram, white: SpectrumFit, quiet: Array | None, least: float
) -> Array | None:
    """The noise's power at `RINGS`, or None if white noise explains the spectrum as well.

    Where the PSF lets much through, a spectrum cannot tell the scene from such noise. But noise is
    everywhere, so there it is held to `quiet`, the spectrum of the blocks with least texture.
    """
    fit = fit_spectra(spectrum, least, colours=[on_grid(c, spectrum.shape) for c in COLOURS])
    if white.misfit - fit.misfit <= EVIDENCE:
        return None
    profile = fit.variances @ COLOURS
    if quiet is None:
        return profile
    passed = np.exp(_ring_means(np.log(plane_mean(spectrum.blur)), spectrum.shape, 0.0))
    excess = np.maximum(profile - _ring_means(quiet, (SIDE, SIDE), np.inf), 0)
    return profile - excess * np.minimum(passed / PASSED, 1) ** 2


def capped(level: float, power: Array, shape: Shape) -> Array:
    """Noise of this power at `RINGS`, but nowhere more than the y-x spectrum holds."""
    return _ring_means(power, shape, level).clip(None, level)


def _ring_means(values: Array, shape: Shape, default: float) -> Array:
    radius = radii(shape)
    width = max(0.5 / min(shape[-2:]), 1 / 64)
    rings = [values[np.abs(radius - centre) <= width] for centre in RINGS]
    return np.array([ring.mean() if ring.size else default for ring in rings])


def on_grid(profile: Array | tuple[float, ...], shape: Shape) -> Array:
    """Values at `RINGS`, spread over the rfft2 grid of the last two axes."""
    return np.exp(np.interp(radii(shape), RINGS, np.log(profile)))
