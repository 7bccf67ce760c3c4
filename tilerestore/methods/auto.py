"""The default: the method, or the mix of methods, whose estimated error best repays its time."""

import itertools
import math
from typing import Any

import numpy as np

from tilerestore.errors import InputError, unknown
from tilerestore.methods import fitter, options_of
from tilerestore.methods.base import Array, Restorer, Sample
from tilerestore.methods.glare import GlareGuard, ring_reach
from tilerestore.methods.iterative import saturation_of
from tilerestore.methods.mix import Mix, Weights
from tilerestore.methods.richardson_lucy import NEGATIVE_SHARE
from tilerestore.methods.risk import estimate_risk, trials_of
from tilerestore.methods.spectrum import fit_scene

LUCY = "richardson-lucy"
CANDIDATES = ("wiener", "sar", LUCY)
STEPS = 10  # the error is so flat in the weights that tenths are fine enough
PRICES = {"wiener": 0.03, "sar": 0.08, LUCY: 0.08}
"""The decibels that a method must add to be run."""
LONG_RUN, LONG_RUN_PRICE = 1e9, 0.4
"""Pixels times iterations at which Richardson-Lucy costs half of this price on top."""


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
        weights, reason = (("sar", 1.0),), "The noise is not white, and sar copes with that best."
    else:
        # The choice is made before the user's taste is applied, or it would work against it.
        fitted = {name: fitter(name)(sample, psf, noise=noise) for name in _suited(psf, options)}
        weights, reason = _choose(sample, psf, noise, fitted, options)
    parts = []
    for name, _ in weights:
        own = {key: value for key, value in options.items() if key in options_of(name)}
        reusable = name in fitted and own.keys() <= {"noise"}
        part = fitted[name] if reusable else fitter(name)(sample, psf, **own)
        if name == LUCY and math.isfinite(level := saturation_of(sample)):
            part = GlareGuard(part, level, model.sigma, ring_reach(psf))
        parts.append(part)
    return Mix(tuple(parts), weights, model, reason, tuple(options.items()))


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


def _suited(psf: Array, options: dict[str, Any]) -> tuple[str, ...]:
    lucy_is_blind = -psf[psf < 0].sum() > NEGATIVE_SHARE and "iterations" not in options
    return CANDIDATES[:-1] if lucy_is_blind else CANDIDATES


def _choose(
    sample: Sample,
    psf: Array,
    noise: float | None,
    fitted: dict[str, Restorer],
    options: dict[str, Any],
) -> tuple[Weights, str]:
    names = list(fitted)
    tenths = itertools.product(range(STEPS + 1), repeat=len(names))
    mixes = np.array([row for row in tenths if sum(row) == STEPS]) / STEPS
    allowed = np.ones(len(mixes), bool)
    for option in options:
        allowed &= mixes @ [option in options_of(name) for name in names] > 0.49
    prices = (mixes > 0) @ [_price(name, fitted[name], sample) for name in names]
    trials = trials_of(sample, psf)
    gains = np.zeros(len(mixes))
    if trials:
        scene = fit_scene(sample, psf, noise)
        gains = estimate_risk(trials, psf, scene, list(fitted.values())).gain(mixes)
    best = int(np.argmax(np.where(allowed, gains - prices, -np.inf)))
    weights = tuple((n, float(w)) for n, w in zip(names, mixes[best], strict=True) if w)
    if not trials:
        return weights, "There are too few pixels to compare methods on."
    alone = dict(zip(names, gains[mixes.argmax(0)], strict=True))
    return weights, _reason(weights, gains[best], alone, gains[allowed].max() - gains[best])


def _price(name: str, restorer: Restorer, sample: Sample) -> float:
    work = math.prod(sample.shape) * getattr(restorer, "iterations", 0)
    return PRICES[name] + LONG_RUN_PRICE * work / (work + LONG_RUN)


def _reason(weights: Weights, gain: float, alone: dict[str, float], forgone: float) -> str:
    chosen = " and ".join(f"{w:.0%} {name}" if w < 1 else name for name, w in weights)
    leads = ", ".join(
        f"{round(gain - other, 1) + 0:+.1f} dB over {name}"
        for name, other in alone.items()
        if name != chosen
    )
    thrift = f"; {forgone:.1f} dB more is not worth its time" if forgone >= 0.05 else ""
    return f"In the band that the data reach, {chosen} gained an estimated {leads}{thrift}."
