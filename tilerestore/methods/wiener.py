"""The fast Wiener filter (Davarian, chapter 6)."""

from tilerestore.methods.base import Array, Restorer, Sample
from tilerestore.methods.filter_design import WienerResponse
from tilerestore.methods.linear import Linear
from tilerestore.methods.spectrum import fit_scene


def fit(
    sample: Sample,
    psf: Array,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    border: str | None = None,
) -> Restorer:
    return Linear.of(WienerResponse(fit_scene(sample, psf, noise), psf, strength**-2), border)
