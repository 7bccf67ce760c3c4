"""The noise of one channel: its size, how it grows with the light, and its spectrum."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tilerestore.core.planes import Array, Sample
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape
from tilerestore.estimation.blockiness import block_step_variance
from tilerestore.estimation.colour import beyond_texture, coloured_noise, on_grid
from tilerestore.estimation.jitter import jitter_variance
from tilerestore.estimation.periodogram import Periodogram, periodogram, radii
from tilerestore.estimation.quiet import SIDE, Blocks, Line, small_blocks, variance_line
from tilerestore.estimation.survey import Survey, once_per_sample, survey
from tilerestore.estimation.whittle import SpectrumFit, fit_spectra

LEAST_SIGMA = 2e-5  # of the pixels' range; below it, rounding and border errors dominate
LEAST_FLOOR = 0.01  # of the mean variance, so that a black background is not noise-free
BROAD_PEAK = 0.3  # a PSF with a higher peak has no zeros to resolve
RESOLVING = 3  # a block must span this many PSFs for its spectrum to show the PSF's zeros
SLIGHT_BLUR = 1e-3  # where |H|² is above this, texture may still hide the noise
FEWEST_VALUES = 1000  # a periodogram of fewer values cannot show whether noise is coloured


@dataclass(frozen=True, eq=False)
class Noise(Stored):
    """At a level v the variance is `read_variance + gain * (v - offset)`, and `floor` at least."""

    variance: float
    """The mean over the sample. Never zero."""
    gain: float = 0.0
    """Units per photon; 0 where the noise does not grow with the light."""
    offset: float = 0.0
    """The least camera offset that the data allow: one image cannot tell it from read noise."""
    read_variance: float = 0.0
    floor: float = 0.0
    saturation: float | None = None
    """The level at which pixels are clipped, if some are."""
    colour: tuple[float, ...] = ()
    """Power over variance at `colour.RINGS`; empty for white noise."""

    @property
    def sigma(self) -> float:
        return math.sqrt(self.variance)

    def variance_at(self, level: Array) -> Array:
        """The variance of pixels whose noise-free values are `level`, in double precision."""
        if not self.gain:
            return np.full(np.shape(level), self.variance)
        photons = self.gain * (np.asarray(level, float) - self.offset)
        return np.maximum(self.read_variance + photons, self.floor)

    def power(self, shape: Shape) -> Array:
        """The spectrum on the rfftn grid of `shape`, in double precision."""
        power = np.full((*shape[:-1], shape[-1] // 2 + 1), self.variance)
        return power * on_grid(self.colour, shape) if self.colour else power

    def describe(self) -> dict[str, Any]:
        return {
            "noise": self.sigma,
            "noise_model": {
                "read_noise": math.sqrt(self.read_variance if self.gain else self.variance),
                "gain": self.gain,
                "offset": self.offset,
                "white": not self.colour,
                "saturation": self.saturation,
            },
        }


class Estimate(NamedTuple):
    noise: Noise
    block_variance: float
    """The variance in the periodogram's blocks, which may be brighter than the whole sample."""


@once_per_sample
def estimate(sample: Sample, psf: Array, sigma: float | None) -> Estimate:
    """The noise of a blurred image. A `sigma` that is given is taken as white and uniform."""
    measured = survey(sample)
    unit, least = measured.scale**2, _least_variance(sample, measured)
    if sigma is not None:
        variance = max(sigma**2, least * unit)
        return Estimate(Noise(variance, saturation=measured.saturation), variance)
    if sample.limits is not None:
        least = max(least, 1 / 12 / unit)  # rounding to integers
    least = max(least, jitter_variance(sample) / unit)
    spectrum, blocks = periodogram(sample, psf), small_blocks(measured, psf)
    line = None if blocks is None else variance_line(blocks)
    white = fit_spectra(spectrum, least)
    profile = _profile(sample, psf, white, blocks, least)
    colour: tuple[float, ...] = ()
    variance = _white_variance(spectrum, white, psf, line, least)
    # Under a slight blur, the fit of the colours may take all the noise for scene.
    lowest = max(min(variance, _weakest(spectrum)), least)
    if profile is not None and profile.max() > lowest:
        profile = np.maximum(profile, lowest)
        variance = float(on_grid(profile, (64, 64)).mean())
        colour = tuple((profile / variance).tolist())
    if line is None or blocks is None or not line.slope:
        noise = Noise(variance * unit, saturation=measured.saturation, colour=colour)
    else:
        factor = variance / line.mean(spectrum.levels)
        noise = _photon_noise(line, factor, blocks, measured, colour)
    return Estimate(noise, variance * unit)


def _least_variance(sample: Sample, measured: Survey) -> float:
    rounding = float(np.finfo(sample.patches[0].pixels.dtype).eps) * abs(measured.mean) / 4
    return max(LEAST_SIGMA, rounding / measured.scale) ** 2


def _white_variance(
    spectrum: Periodogram, fit: SpectrumFit, psf: Array, line: Line | None, least: float
) -> float:
    """Whittle's estimate if some frequencies hold only noise, or else that of the quiet blocks."""
    variance, weakest = float(fit.variances[0]), _weakest(spectrum)
    if np.any(np.divide(spectrum.shape, psf.shape)[-2:] < RESOLVING) and psf.max() < BROAD_PEAK:
        # Too little noise does far more harm than too much, where the PSF has zeros.
        smear = min((SIDE / max(spectrum.shape[-2:])) ** 2, 0.7)
        return max(variance, math.sqrt(variance * weakest), smear * weakest)
    if line is None or _has_notches(spectrum):
        return variance
    if fit.clear_share > 0.05 and np.quantile(spectrum.blur, 0.1) < SLIGHT_BLUR:
        return variance
    return max(min(line.mean(spectrum.levels), weakest), least)


def _weakest(spectrum: Periodogram) -> float:
    return float(np.quantile(spectrum.binned(spectrum.power).repeat(spectrum.count), 0.1))


def _has_notches(spectrum: Periodogram) -> bool:
    """Whether |H|² varies so much around a ring that its pattern tells scene from noise."""
    ring = np.abs(radii(spectrum.shape) - 0.4) < 0.03
    return bool(ring.any() and np.std(np.log(spectrum.blur[..., ring])) > 0.7)


def _profile(
    sample: Sample, psf: Array, white: SpectrumFit, blocks: Blocks | None, least: float
) -> Array | None:
    """The noise's power at `RINGS`; None if it is white."""
    spectrum, quiet = periodogram(sample, psf), None
    if min(spectrum.shape[-2:]) < SIDE or spectrum.repeats * spectrum.power.size < FEWEST_VALUES:
        return None
    if blocks is not None:
        line = variance_line(blocks)  # The quietest blocks are the darkest, if photons count.
        quiet = beyond_texture(blocks) * line.mean(spectrum.levels) / line.floor
    steps = block_step_variance(sample) / survey(sample).scale ** 2
    return coloured_noise(spectrum, white, quiet, least, steps)


def _photon_noise(
    line: Line, factor: float, blocks: Blocks, measured: Survey, colour: tuple[float, ...]
) -> Noise:
    """The noise whose variance is `factor` times the fitted line, in the image's units."""
    unit = factor * measured.scale**2
    gain = line.slope * unit / measured.scale
    silent = measured.mean - measured.scale * line.intercept / line.slope
    darkest = measured.mean + measured.scale * blocks.level[0]
    offset = max(silent, min(0.0, darkest))
    variance = line.mean(blocks.level) * unit
    return Noise(
        variance=variance,
        gain=float(gain),
        offset=float(offset),
        read_variance=float(gain * (offset - silent)),
        floor=float(max(line.floor * unit, LEAST_FLOOR * variance)),
        saturation=measured.saturation,
        colour=colour,
    )
