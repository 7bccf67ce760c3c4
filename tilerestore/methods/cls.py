"""Constrained least squares: the smoothest scene whose residual is as large as the noise.

Hunt's filter, as in Gonzalez and Woods (5-87) to (5-93).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Sample
from tilerestore.core.restorer import Restorer
from tilerestore.estimation.periodogram import laplacians
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.methods.linear.design import Response, SceneModel, Spectra
from tilerestore.methods.linear.restorer import Linear
from tilerestore.methods.linear.variants import fit_variant
from tilerestore.operators.circulant import mean_power

GRID = {2: (256, 256), 3: (48, 48, 48)}
GAMMAS = (1e-14, 1e8)
RESIDUAL_WEIGHT = 0.25  # lets cutting the kernel add 2% of the noise's variance to the residual
BISECTIONS = 16  # enough to find gamma to 0.1%


@dataclass(frozen=True, eq=False)
class ClsResponse(Response):
    """H* / (|H|² + γ|P|²), where P is the Laplacian (5-89)."""

    gamma: float

    def gain(self, spectra: Spectra) -> Array:
        return spectra.blur.conj() / (spectra.passed + self.gamma * _roughness(spectra))

    def error_weight(self, spectra: Spectra, gain: Array) -> Array:
        """Cutting the kernel must not spoil the residual either."""
        return (
            super().error_weight(spectra, gain)
            + RESIDUAL_WEIGHT * spectra.observed * spectra.passed
        )

    def describe(self) -> dict[str, Any]:
        return {"method": "cls", "gamma": self.gamma}


def _roughness(spectra: Spectra) -> Array:
    return np.square(sum(laplacians(spectra.shape)))


def matching_gamma(scene: SceneModel, psf: Array) -> float:
    """Bisect: the residual, (1 − HW) times the image, grows with γ (5-92)."""
    spectra = Spectra.of(scene, psf, GRID[psf.ndim])
    passed, observed, roughness = spectra.passed, spectra.observed, _roughness(spectra)
    noise = mean_power(spectra.noise, spectra.shape)
    low, high = GAMMAS
    for _ in range(BISECTIONS):
        gamma = math.sqrt(low * high)
        rejected = 1 - passed / (passed + gamma * roughness)
        if mean_power(rejected**2 * observed, spectra.shape) < noise:
            low = gamma
        else:
            high = gamma
    return math.sqrt(low * high)


def fit(
    sample: Sample,
    psf: Array,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    border: str | None = None,
    nonnegative: bool = False,
    domain: str = "linear",
) -> Restorer:
    """γ is divided by the square of `strength`."""

    def design(sample: Sample, noise: float | None) -> Restorer:
        scene = fit_scene(sample, psf, noise)
        gamma = matching_gamma(scene, psf) / strength**2
        return Linear.of(ClsResponse(scene, psf, gamma), border, sample)

    return fit_variant(design, sample, psf, noise, nonnegative, domain)
