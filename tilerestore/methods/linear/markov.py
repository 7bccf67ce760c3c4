"""Davarian's prior (6-24): pixels d apart along an axis are correlated as ρ to the power d."""

import functools
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape
from tilerestore.estimation.noise import Noise
from tilerestore.estimation.periodogram import laplacians
from tilerestore.methods.linear.design import SceneModel, Spectra, design_grid
from tilerestore.operators.circulant import mean_power

CORRELATIONS = 1 - np.geomspace(1, 0.001, 25)


@dataclass(frozen=True, eq=False)
class MarkovScene(Stored):
    noise: Noise
    mean: float
    variance: float
    correlation: float

    def power(self, shape: Shape) -> Array:
        """The limit of (6-44) for a long line, multiplied over the axes."""
        rho = self.correlation
        lines = ((1 - rho**2) / ((1 - rho) ** 2 + rho * part) for part in laplacians(shape))
        return self.variance * functools.reduce(np.multiply, lines)


def fit_markov(
    scene: SceneModel, psf: Array, observed: float, correlation: float | None
) -> MarkovScene:
    """The prior that explains an image of variance `observed`.

    Unless it is given, the correlation is the one whose filter does best on the fitted `scene`.
    """
    spectra = Spectra.of(scene, psf, design_grid((0,) * psf.ndim))
    signal = max(observed - scene.noise.variance, 1e-6 * scene.noise.variance)

    def prior(rho: float) -> MarkovScene:
        shape = MarkovScene(scene.noise, scene.mean, 1.0, rho).power(spectra.shape)
        kept = mean_power(spectra.passed * shape, spectra.shape) / mean_power(shape, spectra.shape)
        return MarkovScene(scene.noise, scene.mean, signal / kept, rho)

    def error(model: MarkovScene) -> float:
        power = model.power(spectra.shape) / scene.noise.variance
        gain = spectra.blur.conj() / (spectra.passed + spectra.noise / power)
        gain.flat[0] = 1
        return spectra.error(gain)

    if correlation is not None:
        return prior(correlation)
    return min(map(prior, CORRELATIONS.tolist()), key=error)
