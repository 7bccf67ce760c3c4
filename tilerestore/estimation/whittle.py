"""Whittle's likelihood: the scene's spectrum S and the noise N for which |H|² S + N fits best.

log S is a falling broken line in log L, where L is the Laplacian's spectrum with a weight of its
own on the first axis. Priors keep the line straight where blur and noise hide the scene. N is a
sum of given spectra, each with a variance of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.estimation.periodogram import Periodogram, laplacians

# Part of the model format: a stored spectrum is its levels at these knots.
KNOTS = np.log([1e-4, 0.02, 0.06, 0.16, 0.36, 0.75, 1.5, 3, 100])
TYPICAL_SLOPE = -1.2  # natural scenes fall as frequency to the power 2.4
SLOPE_RANGE = (-6.0, 0.0)  # no scene has more power at a finer scale
BEND = 0.3  # prior deviation of the change of slope at a knot
MOST_COUNT = 30_000  # cap on the data's weight: beyond it, the model's error is the larger
STEPS = 40

LEVEL, SLOPES, ASPECT, NOISE = 0, slice(1, len(KNOTS)), len(KNOTS), len(KNOTS) + 1
"""Places among the parameters. From NOISE on are the logs of the noises' variances."""


def log_frequency(first: Array, others: Array, aspect: float) -> Array:
    return np.log(np.exp(aspect) * first + others + np.exp(KNOTS[0]))


def _ramps(position: Array) -> Array:
    """What each slope adds to log S between L = 1 and this position."""
    return np.clip(position[:, None], KNOTS[:-1], KNOTS[1:]) - np.clip(0, KNOTS[:-1], KNOTS[1:])


@dataclass(frozen=True, eq=False)
class SpectrumFit:
    levels: Array
    """log S at the knots."""
    aspect: float
    """Log of the first axis's weight."""
    variances: Array
    """Of each kind of noise."""
    misfit: float
    """The negative log posterior, per independent value."""
    clear_share: float
    """The share of frequencies at which there is little but noise."""


class _Posterior:
    def __init__(self, measured: Periodogram, colours: Sequence[Array | float]) -> None:
        first, *others = laplacians(measured.shape)
        self.power, self.blur, self.first, self.others = map(
            measured.binned, (measured.power, measured.blur, first, sum(others))
        )
        self.colours = np.column_stack([measured.binned(colour) for colour in colours])
        unit = np.eye(NOISE + len(colours))
        self.weight = measured.count * min(measured.repeats, MOST_COUNT / measured.count.sum())
        # A prior flat in the variance, so that noise which few pixels leave in doubt is not zero.
        self.noise_prior = min(1.0, self.weight.sum() / 8)
        slopes = unit[SLOPES]
        rows = np.vstack([np.diff(slopes, axis=0) / BEND, slopes / 2, unit[ASPECT]])
        self.precision = rows.T @ rows
        self.centre = np.zeros(len(unit))
        self.centre[SLOPES] = TYPICAL_SLOPE

    def evaluate(self, point: Array) -> tuple[float, Array, Array]:
        """The negative log posterior, and the signal and the noise in each bin."""
        position = log_frequency(self.first, self.others, point[ASPECT])
        signal = self.blur * np.exp(np.interp(position, KNOTS, _levels(point)))
        noise = self.colours @ np.exp(point[NOISE:])
        total, away = signal + noise, point - self.centre
        misfit = (
            self.weight @ (np.log(total) + self.power / total) - self.noise_prior * point[NOISE]
        )
        return misfit + away @ self.precision @ away / 2, signal, noise

    def score(self, point: Array, signal: Array, noise: Array) -> tuple[Array, Array]:
        """The downhill direction and Fisher's information."""
        total = signal + noise
        position = log_frequency(self.first, self.others, point[ASPECT])
        slope = point[SLOPES][np.searchsorted(KNOTS[1:-1], position)]
        turn = slope * self.first * np.exp(point[ASPECT] - position)
        noises = self.colours * np.exp(point[NOISE:]) / total[:, None]
        jacobian = np.column_stack([np.ones_like(turn), _ramps(position), turn, noises])
        jacobian[:, :NOISE] *= (signal / total)[:, None]
        weighted = jacobian.T * self.weight
        downhill = weighted @ (self.power / total - 1) - self.precision @ (point - self.centre)
        downhill[NOISE] += self.noise_prior
        # A noise that is not there would fall without end, and hold back the other steps.
        is_mixed = (np.arange(len(point)) >= NOISE) & (len(point) > NOISE + 1)
        damping = np.where(is_mixed, np.abs(downhill), 0) + 1e-6
        return downhill, weighted @ jacobian + self.precision + np.diag(damping)

    def first_guess(self) -> Array:
        """The weakest fifth of the spectrum as noise, and a typical scene above it."""
        power = self.power + 1e-30
        order = np.argsort(power)
        share = np.cumsum(self.weight[order]) / self.weight.sum()
        floor = power[order[np.searchsorted(share, 0.2)]]
        typical = self.blur * (self.first + self.others + 1e-4) ** TYPICAL_SLOPE
        clear = self.weight * self.blur**2 * power / (power + 10 * floor)
        point = self.centre.copy()
        point[LEVEL] = np.average(np.log(power / typical), weights=clear)
        point[NOISE] = np.log(floor)
        # The other noises start high. From below, the scene would get to their power first.
        point[NOISE + 1 :] = np.log(np.quantile(power[:, None] / self.colours[:, 1:], 0.2, 0) / 2)
        return point


def _levels(point: Array) -> Array:
    return point[LEVEL] + _KNOT_RAMPS @ point[SLOPES]


_KNOT_RAMPS = _ramps(KNOTS)


def fit_spectra(
    measured: Periodogram,
    least: float,
    most: float = 1e3,
    colours: Sequence[Array | float] = (1.0,),
) -> SpectrumFit:
    """Fisher scoring, with the first noise's variance held between `least` and `most`."""
    posterior = _Posterior(measured, colours)
    low, high = np.full_like(posterior.centre, -80), np.full_like(posterior.centre, 20)
    low[SLOPES], high[SLOPES] = SLOPE_RANGE
    low[ASPECT], high[ASPECT] = -5, 3
    low[NOISE], high[NOISE] = np.log(least), np.log(most)
    point = np.clip(posterior.first_guess(), low, high)
    cost, signal, noise = posterior.evaluate(point)
    for _ in range(STEPS):
        downhill, information = posterior.score(point, signal, noise)
        step = _bounded_step(downhill, information, point <= low, point >= high)
        step /= max(1, np.abs(step).max() / 2)
        for length in 0.5 ** np.arange(8):
            trial = np.clip(point + length * step, low, high)
            outcome = posterior.evaluate(trial)
            if outcome[0] < cost:
                break
        else:
            break
        point, fall = trial, cost - outcome[0]
        cost, signal, noise = outcome
        if fall < 1e-3:
            break
    clear = float(np.average(noise > 4 * signal, weights=posterior.weight))
    misfit = cost / posterior.weight.sum()
    return SpectrumFit(_levels(point), float(point[ASPECT]), np.exp(point[NOISE:]), misfit, clear)


def _bounded_step(downhill: Array, information: Array, at_low: Array, at_high: Array) -> Array:
    """Newton's step in the parameters that no bound holds back."""
    free = ~(at_low & (downhill <= 0) | at_high & (downhill >= 0))
    while True:
        step = np.zeros_like(downhill)
        step[free] = np.linalg.solve(information[np.ix_(free, free)], downhill[free])
        held = at_low & (step < 0) | at_high & (step > 0)
        if not held.any():
            return step
        free &= ~held
