"""Weigh each mix of methods by its estimated error and its time."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from tilerestore.core.planes import Array, Sample
from tilerestore.core.restorer import Restorer
from tilerestore.errors import collect_warnings, warn
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.estimation.survey import once_per_sample
from tilerestore.methods.auto.mix import Weights
from tilerestore.methods.auto.risk import Trial, estimate_risk, trials_of
from tilerestore.methods.registry import fitter, options_of
from tilerestore.methods.richardson_lucy.method import NEGATIVE_SHARE

LUCY = "richardson-lucy"
CANDIDATES = ("wiener", "sar", LUCY)
STEPS = 10  # the error is so flat in the weights that tenths are fine enough
BEYOND_BAND = 0.2  # positivity also restores frequencies that the risk estimate cannot see
PRICES = {"wiener": 0.03, "sar": 0.08, LUCY: 0.08}
"""The decibels that a method must add to be run."""
LONG_RUN, LONG_RUN_PRICE = 1e9, 0.4
"""Pixels times iterations at which Richardson-Lucy costs half of this price on top."""
LARGE_LEAD = 3  # decibels; past this the estimate's sign is sure, but not its size
INTENSITY = 0.008  # share of the total that a mix may add or lose in the trials


class Choice(NamedTuple):
    weights: Weights
    reason: str
    fitted: dict[str, Restorer]
    """The methods that were tried, at their fitted settings."""


class Table(NamedTuple):
    """Every mix as a row of weights, with its gain and its price in decibels."""

    mixes: Array
    gains: Array
    prices: Array
    faithful: Array
    """Whether it keeps the total intensity."""


@once_per_sample
def choose(sample: Sample, psf: Array, noise: float | None, options: tuple[str, ...]) -> Choice:
    """The best mix that gives half of its weight or more to methods that take each option."""
    trials = trials_of(sample, psf)
    fitted = {name: fitter(name)(sample, psf, noise=noise) for name in CANDIDATES[:-1]}
    aside = "" if "iterations" in options else _against_lucy(sample, psf, noise, trials, fitted)
    with collect_warnings() as doubts:
        if not aside:
            fitted[LUCY] = fitter(LUCY)(sample, psf, noise=noise)
    names = list(fitted)
    mixes, gains, prices, faithful = _tabulate(sample, psf, noise, trials, fitted)
    # The Wiener filter is there for its speed. In a stack it is poor near the first and last
    # planes, where the risk estimate is blind.
    allowed = (mixes[:, 0] == 0) | ((mixes[:, 0] == 1) & (psf.ndim == 2))
    for option in options:
        allowed &= mixes @ [option in options_of(name) for name in names] > 0.49
    if np.any(allowed & faithful):
        allowed &= faithful
    best = int(np.argmax(np.where(allowed, gains - prices, -np.inf)))
    weights = tuple((n, float(w)) for n, w in zip(names, mixes[best], strict=True) if w)
    for doubt in doubts if LUCY in dict(weights) else ():
        warn(doubt)
    if not trials:
        return Choice(weights, "There are too few pixels to compare methods on.", fitted)
    forgone = gains[allowed].max() - gains[best]
    if forgone >= 0.05:
        aside += f"; {forgone:.1f} dB more is not worth its time"
    leads = dict(zip(names, gains[best] - gains[mixes.argmax(0)], strict=True))
    return Choice(weights, f"{_account(weights, leads)}{aside}.", fitted)


def _tabulate(
    sample: Sample,
    psf: Array,
    noise: float | None,
    trials: list[Trial],
    fitted: dict[str, Restorer],
) -> Table:
    tenths = itertools.product(range(STEPS + 1), repeat=len(fitted))
    mixes = np.array([row for row in tenths if sum(row) == STEPS]) / STEPS
    prices = (mixes > 0) @ [_price(name, restorer, sample) for name, restorer in fitted.items()]
    if not trials:
        return Table(mixes, np.zeros(len(mixes)), prices, np.ones(len(mixes), bool))
    scene = fit_scene(sample, psf, noise)
    risk = estimate_risk(trials, psf, scene, list(fitted.values()))
    if LUCY in fitted:
        risk = risk.with_credit(list(fitted).index(LUCY), BEYOND_BAND)
    # Light moves in and out of a patch that is only a part, and clipped pixels hid some.
    leeway = 0 if trials[0].heed.shape == sample.shape else abs(risk.drift[0])
    faithful = np.abs(mixes @ risk.drift) <= INTENSITY + leeway
    return Table(mixes, risk.gain(mixes), prices, faithful | (scene.noise.saturation is not None))


def _price(name: str, restorer: Restorer, sample: Sample) -> float:
    work = math.prod(sample.shape) * getattr(restorer, "iterations", 0)
    return PRICES[name] + LONG_RUN_PRICE * work / (work + LONG_RUN)


def _against_lucy(
    sample: Sample,
    psf: Array,
    noise: float | None,
    trials: list[Trial],
    fitted: dict[str, Restorer],
) -> str:
    """A clause that says why its full fit, which takes seconds, is not worth making; or none."""
    if -psf[psf < 0].sum() > NEGATIVE_SHARE:
        return f"; {LUCY} cannot use a PSF with negative values"
    if len(trials) < 3:
        return ""
    trial = max(trials, key=_skewness)
    with collect_warnings():
        scout = fitter(LUCY)(dataclasses.replace(sample, patches=(trial.patch,)), psf, noise=noise)
    mixes, gains, _, _ = _tabulate(sample, psf, noise, [trial], fitted | {LUCY: scout})
    with_lucy = mixes[:, -1] > 0
    if (
        gains[with_lucy & (mixes[:, 0] == 0)].max() - gains[~with_lucy].max()
        > _price(LUCY, scout, sample) / 2
    ):
        return ""
    return f"; {LUCY} did not earn its time even on the sparsest patch"


def _skewness(trial: Trial) -> float:
    values = trial.patch.pixels[trial.sound].astype(float)
    values -= values.mean()
    return float(np.mean((values / (values.std() or 1)) ** 3))


def _account(weights: Weights, leads: dict[str, float]) -> str:
    chosen = " and ".join(f"{w:.0%} {name}" if w < 1 else name for name, w in weights)
    others = (f"{_decibels(lead)} over {name}" for name, lead in leads.items() if name != chosen)
    return f"Estimated in the band that the data reach, {chosen} gains {', '.join(others)}"


def _decibels(lead: float) -> str:
    if abs(lead) <= LARGE_LEAD:
        return f"{round(lead, 1) + 0:+.1f} dB"
    return f"more than {LARGE_LEAD} dB" if lead > 0 else f"less than -{LARGE_LEAD} dB"
