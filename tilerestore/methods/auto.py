"""The default method."""

from tilerestore.methods import wiener
from tilerestore.methods.base import Array, Restorer, Sample


def fit(
    sample: Sample,
    psf: Array,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    border: str | None = None,
) -> Restorer:
    return wiener.fit(sample, psf, noise=noise, strength=strength, border=border)
