"""The default: the method, or the mix of methods, whose estimated error best repays its time."""

import dataclasses
import math
from typing import Any

from tilerestore.core.planes import Array, Patch, Sample
from tilerestore.core.restorer import Restorer
from tilerestore.errors import InputError, unknown
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.methods.auto.choice import CANDIDATES, LUCY, choose
from tilerestore.methods.auto.glare import GlareGuard, ring_reach
from tilerestore.methods.auto.mix import Mix, Weights
from tilerestore.methods.iterative.base import saturation_of
from tilerestore.methods.registry import fitter, options_of

KEPT_DRIFT = 0.007
LARGEST_DRIFT = 0.1  # more means a total near zero, which no factor should chase


def fit(
    sample: Sample,
    psf: Array,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    border: str | None = None,
    iterations: int | None = None,
    mix: Weights | None = None,
) -> Mix:
    """Giving `border` or `iterations` keeps half of the weight for methods that heed it."""
    given = {"noise": noise, "strength": strength, "border": border, "iterations": iterations}
    options = {k: v for k, v in given.items() if v is not None and (k, v) != ("strength", 1)}
    model = fit_scene(sample, psf, noise).noise
    fitted: dict[str, Restorer] = {}
    if mix is not None:
        weights, reason = _checked(mix, options), "These methods and weights were asked for."
    elif model.colour and iterations is None:
        # The risk estimate needs the noise's power at low frequencies, which is then in doubt.
        weights = (("sar", 1.0),)
        reason = "The noise is not white, or the PSF is too wide, and sar copes with both best."
    else:
        # The choice is made before the user's taste is applied, or it would work against it.
        needs = tuple(option for option in ("border", "iterations") if option in options)
        weights, reason, fitted = choose(sample, psf, noise, needs)
    parts = []
    for name, _ in weights:
        own = {key: value for key, value in options.items() if key in options_of(name)}
        reusable = name in fitted and own.keys() <= {"noise"}
        part = fitted[name] if reusable else fitter(name)(sample, psf, **own)
        if name == LUCY and math.isfinite(level := saturation_of(sample)):
            part = GlareGuard(part, level, model.sigma, ring_reach(psf))
        parts.append(part)
    mixed = Mix(tuple(parts), weights, model, reason, tuple(options.items()))
    return dataclasses.replace(mixed, factor=_intensity_factor(mixed, sample))


def _intensity_factor(mixed: Mix, sample: Sample) -> float:
    """Much light crosses the faces of a small stack. Its total is brought back near the input's."""
    (patch, *others), shape = sample.patches, sample.shape
    if (
        len(shape) < 3
        or others
        or patch.pixels.shape != shape
        or mixed.noise.saturation is not None
    ):
        return 1.0
    before = patch.measured.sum(dtype=float)
    after = Patch(mixed.apply(*patch), patch.valid).measured.sum(dtype=float)
    if not abs(after - before) < LARGEST_DRIFT * abs(before):
        return 1.0
    drift = after / before - 1
    return float((1 + min(max(drift, -KEPT_DRIFT), KEPT_DRIFT)) / (1 + drift))


def _checked(mix: Weights, options: dict[str, Any]) -> Weights:
    names = [name for name, _ in mix]
    for name in names:
        if name not in CANDIDATES:
            raise unknown("method in --mix", name, CANDIDATES)
        if names.count(name) > 1:
            raise InputError(f"--mix names {name} twice. Give each method one weight.")
    shares = dict(mix)
    weights = tuple((name, float(shares[name])) for name in CANDIDATES if shares.get(name, 0) > 0)
    if not weights:
        raise InputError("Every weight in --mix is zero. Give at least one above zero.")
    for option in options:
        if not any(option in options_of(name) for name, _ in weights):
            users = " or ".join(name for name in CANDIDATES if option in options_of(name))
            raise InputError(f"No method in --mix uses --{option}. Leave it out, or add {users}.")
    return weights
