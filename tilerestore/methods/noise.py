"""The noise of one channel: its size, how it grows with the light, and its spectrum."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.methods.base import Array, Sample
from tilerestore.methods.periodogram import laplacians, periodogram
from tilerestore.methods.stored import Stored
from tilerestore.methods.survey import once_per_sample, survey
from tilerestore.methods.whittle import fit_spectra
from tilerestore.windows import Shape


@dataclass(frozen=True, eq=False)
class Noise(Stored):
    """At a level v the variance is `read_variance + gain * (v - offset)`, and `floor` at least."""

    variance: float
    """The mean over the sample. Never zero."""
    gain: float = 0.0
    """Units per photon; 0 where the noise does not grow with the light."""
    offset: float = 0.0
    read_variance: float = 0.0
    floor: float = 0.0
    saturation: float | None = None
    """The level at which pixels are clipped, if some are."""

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
        return np.full(np.shape(sum(laplacians(shape))), self.variance)

    def describe(self) -> dict[str, Any]:
        return {"noise": self.sigma}


def fit_noise(sample: Sample, psf: Array, sigma: float | None = None) -> Noise:
    """The noise of a blurred image. A `sigma` that is given is taken as white and even."""
    return _fit_noise(sample, psf, sigma)


@once_per_sample
def _fit_noise(sample: Sample, psf: Array, sigma: float | None) -> Noise:
    measured = survey(sample)
    least = 1e-10
    if sigma is not None:
        variance = max(sigma**2, least * measured.scale**2)
    else:
        variance = fit_spectra(periodogram(sample, psf), least).variance * measured.scale**2
    return Noise(variance, read_variance=variance, saturation=measured.saturation)
