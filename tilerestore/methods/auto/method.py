"""The default method. It rests on one fact: no scene is darker than its own ground.

`sar` is quick, and best on texture. Where its result dips under the ground, the scene is sparse
and positivity carries information that `sar` lacks, so `richardson-lucy` takes over there. A stack
is that sparse nearly everywhere, and gets `richardson-lucy` alone.
"""

from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Patch, Sample
from tilerestore.core.restorer import Restorer
from tilerestore.estimation.ground import Ground, find_ground
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.estimation.survey import survey
from tilerestore.methods.auto.blend import SparseBlend
from tilerestore.methods.auto.grounded import Grounded
from tilerestore.methods.auto.mix import Mix, Weights, checked_weights
from tilerestore.methods.iterative.base import trial_patches
from tilerestore.methods.registry import fitter, options_of
from tilerestore.psf.cone import is_cone, without_haze

LUCY = "richardson-lucy"
SPARSE_SHARE = 0.005
"""Of the pixels. If `sar` dips under the ground in fewer, iterating gains under 0.1 dB."""
ALL_SPARSE = 1 / 3
"""Bare ground gives a half. With this share in every patch, `sar` has nothing to add."""
NEGATIVE_SHARE = 0.02
"""Of a PSF's sum. With more in negative values, it is no blur of light."""


def fit(
    sample: Sample,
    psf: Array,
    dense: bool = False,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    border: str | None = None,
    iterations: int | None = None,
    mix: Weights | None = None,
) -> Restorer:
    """Giving `border` or `iterations` makes sure that a method which takes it is used.

    `dense` says that the sample is part of a scene that `is_dense`, and is not to be judged alone.
    """
    given = {"noise": noise, "strength": strength, "border": border, "iterations": iterations}
    options: dict[str, Any] = {
        name: value
        for name, value in given.items()
        if value is not None and (name, value) != ("strength", 1)
    }

    def fitted(method: str) -> Restorer:
        own = {name: value for name, value in options.items() if name in options_of(method)}
        return fitter(method)(sample, psf, **own)

    model = fit_scene(sample, without_haze(psf), noise).noise
    if mix is not None:
        weights = checked_weights(mix, options)
        parts = tuple(fitted(name) for name, _ in weights)
        return Mix(parts, weights, model, "These weights were asked for.", tuple(options.items()))
    ground = find_ground(sample, model, hazy=is_cone(psf))
    can_iterate = np.count_nonzero(psf) > 1 and -psf[psf < 0].sum() <= NEGATIVE_SHARE
    if psf.ndim == 3 and border is None and (can_iterate or iterations):
        inner, reason = fitted(LUCY), f"A stack is restored by {LUCY}."
    else:
        inner, reason = fitted("sar"), "The scene is dense, which suits sar."
        shares = _shares_under(ground, inner, sample) if can_iterate and not dense else [0.0]
        if min(shares) > ALL_SPARSE and border is None:
            inner, reason = fitted(LUCY), f"The scene is sparse, which suits {LUCY}."
            # Its own ground dips within the noise, which is no ring and not worth lifting.
            grain = float(model.variance_at(np.array(ground.level))) ** 0.5
            ground = Ground(max(ground.level - grain, ground.lowest), ground.lowest)
        elif iterations or np.mean(shares) > SPARSE_SHARE:
            step = survey(sample).mean_step or model.sigma  # Level bars have no step along a row.
            inner = SparseBlend(inner, fitted(LUCY), ground.level, step)
            reason = f"The scene is partly sparse: {LUCY} restores those parts, and sar the rest."
    return Grounded(inner, ground, model, reason, tuple(options.items()))


def is_dense(sample: Sample, psf: Array, noise: float | None) -> bool:
    ground = find_ground(sample, fit_scene(sample, psf, noise).noise)
    shares = _shares_under(ground, fitter("sar")(sample, psf, noise=noise), sample)
    return bool(np.mean(shares) <= SPARSE_SHARE)


def _shares_under(ground: Ground, restorer: Restorer, sample: Sample) -> list[float]:
    results = (Patch(restorer.apply(*p), p.valid) for p in trial_patches(sample)[1])
    return [float(np.mean(result.measured < ground.level)) for result in results]
