"""The fast Wiener filter (Davarian, chapter 6): the linear estimate of least squared error."""

from dataclasses import dataclass
from typing import Any

from tilerestore.core.planes import Array, Sample, measured_pixels
from tilerestore.core.restorer import Restorer
from tilerestore.errors import InputError, unknown
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.methods.linear.design import WienerResponse
from tilerestore.methods.linear.markov import MarkovScene, fit_markov
from tilerestore.methods.linear.restorer import Linear
from tilerestore.methods.linear.variants import fit_variant

PRIORS = ("fitted", "markov")


@dataclass(frozen=True, eq=False)
class MarkovResponse(WienerResponse):
    scene: MarkovScene

    def describe(self) -> dict[str, Any]:
        return {"method": "wiener", "prior": "markov", "correlation": self.scene.correlation}


def fit(
    sample: Sample,
    psf: Array,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    border: str | None = None,
    prior: str | None = None,
    correlation: float | None = None,
    nonnegative: bool = False,
    domain: str = "linear",
) -> Restorer:
    """`strength` divides the noise that the filter allows for. A `correlation` implies Markov."""
    if prior is not None and prior not in PRIORS:
        raise unknown("prior", prior, PRIORS)
    if prior == "fitted" and correlation is not None:
        raise InputError("correlation belongs to the Markov prior. Use prior 'markov', or drop it.")

    def design(sample: Sample, noise: float | None) -> Restorer:
        scene = fit_scene(sample, psf, noise)
        if prior != "markov" and correlation is None:
            return Linear.of(WienerResponse(scene, psf, strength**-2), border, sample)
        measured = measured_pixels(sample.patches)
        markov = fit_markov(scene, psf, float(measured.var(dtype=float)), correlation)
        return Linear.of(MarkovResponse(markov, psf, strength**-2), border, sample)

    return fit_variant(design, sample, psf, noise, nonnegative, domain)
