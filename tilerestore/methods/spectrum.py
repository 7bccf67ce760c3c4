"""The sharp scene's spectrum, fitted through the blur and the noise."""

import math
from dataclasses import dataclass

import numpy as np

from tilerestore.methods.base import Array, Sample
from tilerestore.methods.noise import Noise, fit_noise
from tilerestore.methods.periodogram import laplacians, periodogram
from tilerestore.methods.stored import Stored
from tilerestore.methods.survey import once_per_sample, survey
from tilerestore.methods.whittle import KNOTS, fit_spectra, log_frequency
from tilerestore.windows import Shape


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
    measured, noise = survey(sample), fit_noise(sample, psf, sigma)
    variance = noise.variance / measured.scale**2
    fit = fit_spectra(periodogram(sample, psf), variance, variance)
    levels = fit.levels + 2 * math.log(measured.scale)
    return Scene(noise, measured.mean, tuple(levels.tolist()), fit.aspect)
