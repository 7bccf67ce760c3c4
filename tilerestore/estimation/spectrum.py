"""The sharp scene's spectrum, fitted through the blur and the noise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tilerestore.core.planes import Array, Sample
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape
from tilerestore.estimation.noise import Noise, estimate
from tilerestore.estimation.periodogram import (
    beyond_mean,
    bright_excess,
    laplacians,
    periodogram,
    plane_mean,
    radii,
)
from tilerestore.estimation.survey import once_per_sample, survey
from tilerestore.estimation.whittle import KNOTS, fit_spectra, log_frequency


@dataclass(frozen=True, eq=False)
class Scene(Stored):
    noise: Noise
    mean: float
    levels: tuple[float, ...]
    """The log of the spectrum at `whittle.KNOTS`."""
    aspect: float
    """Log of the weight that frequencies along the first axis have."""

    def power(self, shape: Shape) -> Array:
        """The spectrum on the rfftn grid of `shape`: double precision, finite and positive."""
        first, *others = laplacians(shape)
        position = log_frequency(first, np.asarray(sum(others)), self.aspect)
        return np.exp(np.interp(position, KNOTS, self.levels))


def fit_scene(sample: Sample, psf: Array, sigma: float | None = None) -> Scene:
    """The scene and the noise behind a blurred image. Asking again costs nothing."""
    return _fit_scene(sample, psf, sigma)


@once_per_sample
def _fit_scene(sample: Sample, psf: Array, sigma: float | None) -> Scene:
    unit, spectrum = survey(sample).scale ** 2, periodogram(sample, psf)
    noise, in_blocks = estimate(sample, psf, sigma)
    colour = noise.power(spectrum.shape) / noise.variance
    fit = fit_spectra(spectrum, in_blocks / unit, in_blocks / unit, [colour])
    levels = fit.levels + math.log(unit * (noise.variance / in_blocks))
    return Scene(noise, survey(sample).mean, tuple(levels.tolist()), fit.aspect)


def without_bright_points(scene: Scene, sample: Sample, psf: Array) -> Scene:
    """Lower the spectrum to that of the rest, if a few bright points hold most of its power."""
    lower = math.log(bright_excess(sample, psf))
    return replace(scene, levels=tuple(level - lower for level in scene.levels))


@dataclass(frozen=True, eq=False)
class Comparison:
    """Spectra of the y-x planes, averaged over rings, as power in the image's units squared."""

    frequency: Array
    """Cycles per pixel."""
    measured: Array
    fitted: Array
    """The blurred scene and the noise together."""
    noise: Array
    scene: Array
    """The sharp scene."""


def compare_spectra(sample: Sample, psf: Array, sigma: float | None = None) -> Comparison:
    """The sample's spectrum beside the fitted one."""
    scene, spectrum = fit_scene(sample, psf, sigma), periodogram(sample, psf)
    found, shape = estimate(sample, psf, sigma), spectrum.shape
    sharp, noise = scene.power(shape), scene.noise.power(shape)
    measured = (
        spectrum.power * survey(sample).scale ** 2 * (found.noise.variance / found.block_variance)
    )
    kept, radius = beyond_mean(shape[-2:]), radii(shape)
    rings = np.rint(radius[kept] * min(max(shape[-2:]), 64)).astype(int)
    count = np.bincount(rings)
    frequency, measured, fitted, noise, sharp = (
        np.bincount(rings, plane_mean(values)[kept])[count > 0] / count[count > 0]
        for values in (radius, measured, spectrum.blur * sharp + noise, noise, sharp)
    )
    return Comparison(frequency, measured, fitted, noise, sharp)
