"""The geometric mean of the inverse and the Wiener filter (Gonzalez and Woods, 5-99)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Sample
from tilerestore.core.restorer import Restorer
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.methods.linear.design import Response, Spectra
from tilerestore.methods.linear.restorer import Linear, warn_if_swamped
from tilerestore.methods.linear.variants import fit_variant

# Halfway between the Wiener filter and spectrum equalisation, which fills the stop band with grain.
ALPHA = 0.25
# A response this small counts as none: its inverse would amplify little but rounding.
VANISHED = 1e-6


@dataclass(frozen=True, eq=False)
class GeometricMeanResponse(Response):
    """H* / ((|H|²)^α (|H|² + weight β N / S)^(1 − α))."""

    alpha: float
    beta: float
    weight: float = 1.0

    def gain(self, spectra: Spectra) -> Array:
        inverse = np.maximum(spectra.passed, VANISHED**2)
        wiener = inverse + self.weight * self.beta * spectra.noise / spectra.scene
        return spectra.blur.conj() / (inverse**self.alpha * wiener ** (1 - self.alpha))

    def describe(self) -> dict[str, Any]:
        return {"method": "geometric-mean", "alpha": self.alpha, "beta": self.beta}


def fit(
    sample: Sample,
    psf: Array,
    *,
    alpha: float = ALPHA,
    beta: float = 1.0,
    noise: float | None = None,
    strength: float = 1.0,
    border: str | None = None,
    nonnegative: bool = False,
    domain: str = "linear",
) -> Restorer:
    """α = 0 is the Wiener filter, α = 1 the inverse; α = ½ with β = 1 equalises the spectrum."""

    def design(sample: Sample, noise: float | None) -> Restorer:
        response = GeometricMeanResponse(
            fit_scene(sample, psf, noise), psf, alpha, beta, strength**-2
        )
        warn_if_swamped(response, "Lower alpha or raise beta")
        return Linear.of(response, border, sample)

    return fit_variant(design, sample, psf, noise, nonnegative, domain)
