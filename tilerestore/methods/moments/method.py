"""Restoration under range and noise-moment constraints (Diaz 2005, chapter 4).

Steepest descent on the squared residual, with constraints that hold the residual's moments at those
of the noise. Both kinds of constraint come down to a function of a pixel's own residual, the
*pull*, which is taken from that residual before it is projected back. The pull depends on moments
and ranks over the picture, so it is recorded on the sample, and every tile replays it.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Patch, Sample
from tilerestore.core.progress import report_share
from tilerestore.core.windows import Shape
from tilerestore.errors import InputError, unknown
from tilerestore.estimation.noise import Noise
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.methods.iterative.base import (
    Iterative,
    cap_remark,
    linear_count,
    reach,
    saturation_of,
    trial_patches,
)
from tilerestore.methods.iterative.ranges import Bounds, Range, fit_range
from tilerestore.methods.moments.descent import STEP, Descent, Problem
from tilerestore.methods.moments.tables import (
    DISTRIBUTIONS,
    WEIGHTINGS,
    expected_moments,
    least_residual,
    sample_moments,
)
from tilerestore.operators.slab_blur import SlabBlur, scene_shape

MOST_ITERATIONS = 400
PATIENCE = 3
"""If the noise is underestimated, its moments are never met. The descent then ends at this
multiple of the count that the spectra suggest, before grain takes over."""
RANKS = np.linspace(0.002, 0.998, 25)
"""The quantiles of the residual at which the pull is tabulated."""
MULTIPLIERS = np.array([0.1, 0.5, 0.01])
"""The λ of equation 4.23, which the thesis leaves open. Larger odd ones make the mean oscillate."""


@dataclass(frozen=True, eq=False)
class Moments(Iterative):
    limits: Range
    noise: Noise
    saturation: float
    pulls: Array
    """For each iteration, residuals and the pull at them."""
    order: int
    weighting: str
    distribution: str

    def solve(self, patch: Patch) -> Array:
        descent = Descent(Problem(self.psf, self.limits, self.noise, self.saturation), patch)
        for done, pull in enumerate(self.pulls, 1):
            descent.step(descent.residual(), pull)
            report_share(done / len(self.pulls))
        return descent.result()

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        shape = self.solved_shape(window, plane)
        scene = math.prod(scene_shape(shape, self.psf.shape))
        spectra = SlabBlur.values_held(shape, self.psf.shape)
        return (6 * itemsize + 20) * scene + itemsize * spectra + self.overhead

    def describe(self) -> dict[str, Any]:
        return {
            "method": "moments",
            "noise": self.noise.sigma,
            "iterations": self.iterations,
            "bounds": self.limits.describe(),
            "order": self.order,
            "weighting": self.weighting,
            "distribution": self.distribution,
            "remarks": [cap_remark(MOST_ITERATIONS)] * (self.iterations == MOST_ITERATIONS),
        }


def fit(
    sample: Sample,
    psf: Array,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    bounds: Bounds | None = None,
    order: int = 3,
    weighting: str = "standard",
    distribution: str = "gaussian",
) -> Moments:
    if order not in (1, 2, 3):
        raise InputError(f"order={order!r} is not supported. Constrain 1, 2 or 3 moments.")
    if weighting not in WEIGHTINGS:
        raise unknown("weighting", weighting, WEIGHTINGS)
    if distribution not in DISTRIBUTIONS:
        raise unknown("distribution", distribution, DISTRIBUTIONS)
    scene = fit_scene(sample, psf, noise)
    limits = fit_range(sample, bounds, scene.mean, scene.noise.sigma)
    problem = Problem(psf, limits, scene.noise, saturation_of(sample))
    # The mean alone cannot tell when to stop, so the rule always watches the spread too.
    expected = expected_moments(max(order, 2), weighting, distribution)
    path = _descend(problem, trial_patches(sample)[1], expected, order, weighting, strength)
    if iterations is None:
        guess = linear_count(scene, psf, _restored_shares, MOST_ITERATIONS)
        pulls = _stop(path, min(math.ceil(PATIENCE * guess * strength**2), MOST_ITERATIONS))
    else:
        pulls = [pull for pull, _ in itertools.islice(path, iterations)]
    count = len(pulls)
    halo = reach(psf, lambda power, _: 1 - (1 - power) * _left(power) ** count)
    fitted = (
        limits,
        scene.noise,
        problem.saturation,
        np.array(pulls),
        order,
        weighting,
        distribution,
    )
    return Moments(psf, halo, count, *fitted)


def _left(power: Array) -> Array:
    """The share of a frequency's error that an unconstrained step leaves."""
    return 1 - STEP * power / max(1.0, float(power.max()))


def _restored_shares(power: Array) -> Iterator[Array]:
    left = _left(power)
    return (
        1 - error
        for error in itertools.accumulate(
            itertools.repeat(left), np.multiply, initial=(1 - power) * left
        )
    )


def _descend(
    problem: Problem,
    patches: list[Patch],
    expected: Array,
    order: int,
    weighting: str,
    strength: float,
) -> Iterator[tuple[Array, Array]]:
    """Descend on all patches together. Yield each pull, and the moments' excess after its step."""
    descents = [Descent(problem, patch) for patch in patches]
    unit = 1 / math.sqrt(strength)  # a stronger restoration takes the noise to be weaker
    table = None
    while True:
        residuals = [descent.residual() for descent in descents]
        parts = [
            Patch(r, d.valid).measured.ravel() for r, d in zip(residuals, descents, strict=True)
        ]
        ascending = np.sort(np.concatenate(parts)) / unit
        excess = sample_moments(ascending, len(expected), weighting) - expected
        if table is not None:
            yield table, excess
        knots = ascending[(RANKS * len(ascending)).astype(int)].astype(float)
        if weighting == "probability":
            pull = least_residual(expected[:order], RANKS)
        else:
            pull = _standard_pull(knots, excess[:order])
        table = unit * np.stack([knots, pull])
        for descent, residual in zip(descents, residuals, strict=True):
            descent.step(residual, table)


def _stop(path: Iterator[tuple[Array, Array]], most: int) -> list[Array]:
    """The pulls up to where the mean error of the moments starts to rise (section 4.7, note 4).

    A rise counts only once the residual's spread is down to that of the noise: until then, its odd
    moments come and go with the picture's edges.
    """
    pulls, before = [], math.inf
    for pull, excess in itertools.islice(path, most):
        error = float(np.abs(excess).mean())
        if error > before and excess[1] < 0:
            break
        pulls.append(pull)
        before = error
    return pulls


def _standard_pull(residuals: Array, excess: Array) -> Array:
    """From the gradient of equation 4.23, scaled down where it is too steep for the step."""
    order = len(excess)
    force = np.polynomial.Polynomial(MULTIPLIERS[:order] * excess * np.arange(1, order + 1))
    force += np.polynomial.Polynomial([0, 1])
    return residuals - force(residuals) / max(1.0, np.abs(force.deriv()(residuals)).max())
