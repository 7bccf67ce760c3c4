"""Align cut-outs of beads to a fraction of a pixel, average them, and remove the background."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from tilerestore.calibration.spots import around
from tilerestore.calibration.survey import Pixels
from tilerestore.core.windows import Window, clip, shift, whole, within
from tilerestore.psf.kernel import Floats, project
from tilerestore.psf.measures import FWHM_PER_SIGMA, noise_gain, white_variance

Mask = NDArray[np.bool_]

ROUNDS = 3
"""Rounds of averaging. Each uses the last one's PSF to subtract the light of neighbouring beads."""
CORE = 1.5
"""The half-side, in FWHM, of the part of a bead that gives its position, brightness and shape."""
SCALES = (0.25, 0.5, 1, 2)
"""In FWHM: ever wider Gaussians, under which ever fainter tails rise above the noise."""
SIGNIFICANCE = 2.5


@dataclass(frozen=True, eq=False)
class Bead:
    light: Pixels
    """Centred on the brightest pixel, with NaN where nothing is known."""
    neighbours: list[tuple[NDArray[np.intp], float]]
    """The offset of each, and its brightness against this bead's."""


def distances(window: Window, centre: NDArray[np.intp], unit: Floats | float) -> Floats:
    units = np.broadcast_to(unit, len(window))
    steps = zip(np.ogrid[window], centre, units, strict=True)
    return np.sqrt(functools.reduce(np.add, (((i - c) / u) ** 2 for i, c, u in steps)))


def misfits(beads: list[Bead], widths: Floats) -> tuple[Floats, Floats]:
    """Per bead, the shares of its energy that differ from the median bead and that are noise."""
    sigmas = 0.5 * widths / FWHM_PER_SIGMA
    cores, noises = [], []
    for bead in beads:
        light = np.nan_to_num(bead.light[_core(bead.light.shape, 2 * widths)]).astype(float)
        aligned = _moved(light, -_position(light, widths))
        core = ndimage.gaussian_filter(aligned, sigmas)[_core(light.shape, widths)]
        core = core - core.mean()
        energy = np.sum(core**2)
        cores.append(core.ravel() / math.sqrt(energy))
        noises.append(white_variance(light) * noise_gain(sigmas) * core.size / energy)
    shapes = np.array(cores)
    typical = np.median(shapes, axis=0)
    return 1 - (shapes @ typical) ** 2 / (typical @ typical), np.array(noises)


def average(beads: list[Bead], widths: Floats) -> Floats:
    shape = beads[0].light.shape
    ground = _ground(shape, widths)
    psf = np.zeros(shape)
    for _ in range(ROUNDS):
        total, weights = np.zeros(shape), np.zeros(shape)
        for bead in beads:
            aligned, known, brightness = _aligned(bead, psf, ground, widths)
            total += brightness * aligned * known
            weights += brightness**2 * known
        mean = np.divide(total, weights, out=np.zeros(shape), where=weights > 0)
        psf = _without_noise(mean, weights / weights.max(), ground, widths)
    return psf


def without_background(light: Floats, widths: Floats) -> Floats:
    """The significant light of one centred bead. NaN marks pixels that are not known."""
    known = np.isfinite(light)
    ground = _ground(light.shape, widths)
    return _without_noise(np.nan_to_num(light), known.astype(float), ground, widths) * known


def _aligned(bead: Bead, psf: Floats, ground: Mask, widths: Floats) -> tuple[Floats, Mask, float]:
    """A bead centred and alone, where it is known, and its brightness on the scale of `psf`."""
    light = bead.light.astype(float)
    known = np.isfinite(light)
    core = _core(light.shape, widths)
    brightness = _brightness(light[core], widths)
    frame = whole(light.shape)
    for offset, share in bead.neighbours:
        theirs = shift(frame, offset.tolist())
        common = clip(theirs, light.shape)
        light[common] -= share * brightness * psf[within(common, theirs)]
    if (ground & known).any():
        light -= np.mean((light - brightness * psf)[ground & known])
    light = np.where(known, light, brightness * psf)
    position = _position(light[core], widths)
    aligned = _moved(light, -position)
    return aligned, known, _brightness(aligned[core], widths)


def _core(shape: tuple[int, ...], widths: Floats) -> Window:
    halves = np.array(shape) // 2
    return around(halves, np.minimum(np.ceil(CORE * widths) + 1, halves).astype(np.intp))


def _ground(shape: tuple[int, ...], widths: Floats) -> Mask:
    """Where a PSF is darkest: far from the axis, in the planes nearest the focus."""
    halves = np.array(shape) // 2
    far = distances(whole(shape[-2:]), halves[-2:], np.maximum(halves[-2:], 1.0)) >= 0.85
    if len(shape) == 2:
        return far
    return far & (np.abs(np.arange(shape[0]) - halves[0]) <= widths[0])[:, None, None]


def _window(shape: tuple[int, ...], position: Floats, widths: Floats) -> Floats:
    sigmas = np.maximum(widths / FWHM_PER_SIGMA, 1)
    return np.exp(-(distances(whole(shape), np.array(shape) // 2 + position, sigmas) ** 2) / 2)


def _brightness(core: Floats, widths: Floats) -> float:
    return float(np.nansum(core * _window(core.shape, np.zeros(core.ndim), widths)))


def _position(core: Floats, widths: Floats) -> Floats:
    """The bead's offset from the centre: its centroid under a Gaussian window that follows it."""
    position = np.zeros(core.ndim)
    for _ in range(20):
        weighted = core * _window(core.shape, position, widths)
        moments = [project(weighted, i) @ (np.arange(n) - n // 2) for i, n in enumerate(core.shape)]
        position = np.clip(np.array(moments) / weighted.sum(), -widths, widths)
    return position


def _moved(values: Floats, by: Floats) -> Floats:
    """Shifted in the Fourier domain, which unlike a spline does not blur."""
    shape = [fft.next_fast_len(n + 4, real=True) for n in values.shape]
    margins = [((m - n) // 2, (m - n + 1) // 2) for m, n in zip(shape, values.shape, strict=True)]
    spectrum = fft.rfftn(np.pad(values, margins, mode="edge"))
    moved = fft.irfftn(ndimage.fourier_shift(spectrum, by, n=shape[-1]), shape)
    return moved[tuple(slice(m, m + n) for (m, _), n in zip(margins, values.shape, strict=True))]


def _without_noise(mean: Floats, coverage: Floats, ground: Mask, widths: Floats) -> Floats:
    """Keep only significant light. Just clipping noise at 0 would add a floor to the PSF."""
    variance = white_variance(mean * np.sqrt(coverage)) / np.mean(coverage > 0)
    psf = np.zeros(mean.shape)
    for _ in range(2):
        if (weights := coverage * ground).any():
            mean = mean - np.average(mean, weights=weights)
        psf, lit = _significant(mean, coverage, variance, widths)
        # Tails too faint to be seen still lie just outside what is seen.
        ground = ground | ~ndimage.maximum_filter(lit, 2 * np.ceil(2 * widths).astype(int) + 1)
    return psf


def _significant(
    mean: Floats, coverage: Floats, variance: float, widths: Floats
) -> tuple[Floats, Mask]:
    """Grow outwards from the peak, smoothing no more than it takes to tell light from noise."""
    centre = tuple(n // 2 for n in mean.shape)
    psf, lit = np.zeros(mean.shape), np.zeros(mean.shape, bool)
    for scale in SCALES:
        sigmas, weights = scale * widths, coverage * ~lit
        support = np.maximum(ndimage.gaussian_filter(weights, sigmas, mode="constant"), 1e-6)
        smooth = ndimage.gaussian_filter(mean * weights, sigmas, mode="constant") / support
        clear = lit | (smooth > SIGNIFICANCE * np.sqrt(variance * noise_gain(sigmas) / support))
        clear[centre] = True
        labels, _ = ndimage.label(clear)
        new = (labels == labels[centre]) & ~lit
        as_measured = (smooth**2 * coverage > variance) & (scale == SCALES[0])
        psf[new] = np.where(as_measured, mean, smooth)[new]
        lit |= new
    return np.maximum(psf, 0), lit
