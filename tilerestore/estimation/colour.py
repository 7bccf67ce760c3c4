"""Noise that is not white: what resampling, compression or an inexact PSF leave in an image.

Such noise is modelled as a sum of a few smooth spectra, which are fitted together with the scene.
So whatever the PSF cannot have let through counts as noise, and is never amplified to match.
"""

from collections.abc import Callable

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.estimation.periodogram import Periodogram, plane_mean, radii
from tilerestore.estimation.quiet import SIDE, Blocks
from tilerestore.estimation.whittle import TYPICAL_SLOPE, SpectrumFit, fit_spectra

# Part of the model format: stored coloured noise is its power at these frequencies.
RINGS = np.array([1, 1.5, 2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 20]) / 32  # cycles per pixel
COLOURS = np.array(
    [
        np.ones_like(RINGS),  # white
        np.exp(-8 * RINGS**2),  # interpolated near to a pixel
        np.cos(0.75 * np.pi * RINGS) ** 4,  # interpolated half-way between four
        np.exp(-24 * RINGS**2),  # interpolated twice, or compressed
        1 / (1 + (RINGS / 0.15) ** 2),  # detail that leaks past the PSF, as at seams and clipping
    ]
)
RISE = 2
"""A spectrum that rises with frequency by this factor does so neither by texture nor by chance."""
JPEG_POWER = 0.4
"""JPEG's error, as a share of the mean square step between its blocks."""
PASSED = 0.25
"""|H|² from which taking noise for scene would at worst double it."""
EVIDENCE = 0.01
"""By how much colour must lower the misfit. Scenes that stray from the model account for less."""


def coloured_noise(
    spectrum: Periodogram, white: SpectrumFit, quiet: Array | None, least: float, steps: float
) -> Array | None:
    """The noise's power at `RINGS`, or None if white noise explains the spectrum as well.

    `steps` is the mean square step between JPEG's blocks. Where the PSF lets much through, a
    spectrum cannot tell the scene from such noise. But noise is everywhere, so there it is held to
    `quiet`, the power at `RINGS` that the picture has apart from its texture.
    """
    fit = fit_spectra(spectrum, least, colours=[on_grid(c, spectrum.shape) for c in COLOURS])
    impossible = _beyond_the_psf(spectrum, white.variances[0])
    is_coloured = white.misfit - fit.misfit > EVIDENCE or impossible.any()
    if not is_coloured and not steps:
        return None
    measured = _by_ring(plane_mean(spectrum.power), spectrum.shape, np.inf)
    profile = np.maximum(
        fit.variances @ COLOURS if is_coloured else white.variances[0],
        np.minimum(JPEG_POWER * steps, measured),
    )
    if quiet is not None:
        passed = np.exp(_by_ring(np.log(plane_mean(spectrum.blur)), spectrum.shape, 0.0))
        excess = np.maximum(profile - quiet, 0)
        profile -= excess * np.minimum(passed / PASSED, 1) ** 2
    return np.maximum(profile, impossible)


def _beyond_the_psf(spectrum: Periodogram, white: float) -> Array:
    """The power at `RINGS` that only a scene with more fine detail than coarse could have given.

    Counting it as noise bounds the gain of every filter. Medians ignore a periodic pattern.
    """
    power, shape = plane_mean(spectrum.power), spectrum.shape
    passed = _by_ring(plane_mean(spectrum.blur), shape, 1.0)
    resolved = RINGS * min(shape[-2:]) >= 2  # Nearer 0, removing the mean disturbs the power.
    scene = np.where(resolved, _by_ring(power, shape, np.inf) / passed, np.inf)
    scene, typical = np.minimum.accumulate(scene), _by_ring(power, shape, 0.0, np.median)
    rising = typical > RISE * (passed * scene + white)
    if not rising.any():
        return np.zeros_like(RINGS)
    scene *= np.maximum(RINGS / RINGS[scene.argmin()], 1) ** (2 * TYPICAL_SLOPE)
    return np.maximum(typical - passed * scene, 0)


def beyond_texture(blocks: Blocks) -> Array:
    """The power at `RINGS` of the quietest blocks, less as much of the usual texture as fits in."""
    spectra = blocks.quietest_power(), blocks.power.mean(0, dtype=float)
    quiet, usual = (_by_ring(power, (SIDE, SIDE), 0.0) + 1e-30 for power in spectra)
    share = min(np.min(quiet / usual), 0.9)
    noise = np.maximum((quiet - share * usual) / (1 - share), quiet.min())
    return np.maximum.accumulate(noise[::-1])[::-1]  # Noise does not rise with frequency.


def _by_ring(values: Array, shape: Shape, default: float, average: Callable = np.mean) -> Array:
    radius = radii(shape)
    width = max(0.5 / min(shape[-2:]), 1 / 64)
    rings = [values[np.abs(radius - centre) <= width] for centre in RINGS]
    return np.array([average(ring) if ring.size else default for ring in rings])


def on_grid(profile: Array | tuple[float, ...], shape: Shape) -> Array:
    """Values at `RINGS`, spread over the rfft2 grid of the last two axes."""
    return np.exp(np.interp(radii(shape), RINGS, np.log(profile)))
