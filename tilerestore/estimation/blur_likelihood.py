"""How well a blur explains an image's spectrum, by Whittle's (1953) likelihood.

The mean periodogram of small blocks is modelled as

    |H|² · a L^-p · A(direction) · P  +  noise.

L is the Laplacian's spectrum. Natural scenes have p near 1.25 (Field 1987), and p is held close to
that, or the scene would absorb the blur. In a stack p runs from 0 for puncta to 2 for solid cells,
and is held loosely. A lets a scene have more edges in some directions than in others. P is the blur
that a sharp picture keeps, which is not to be undone. The noise is a mixture of white noise and of
noise that was interpolated along y, along x or along both.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tilerestore.core.planes import Array, Sample
from tilerestore.core.windows import Shape
from tilerestore.estimation.blockiness import block_step_variance
from tilerestore.estimation.periodogram import (
    batches,
    beyond_mean,
    block_powers,
    blur_through_taper,
    usable_blocks,
)
from tilerestore.estimation.survey import once_per_sample, survey

Family = Callable[[Array], Array]
"""From parameters, on which a step of 0.02 is a small change, to a PSF."""

BLOCK = {2: (64, 64), 3: (32, 40, 40)}
SMALLEST_SIDE = 24
"""A smaller picture has too few frequencies to tell its scene from its blur."""
SLOPE = {2: 1.25, 3: 1.5}
SHARP_SIGMA = 0.5
"""Pixels: P is this Gaussian. A picture with less blur would be aliased."""
SLOPE_PRIOR, DIRECTION_PRIOR = {2: 0.4, 3: 0.005}, 0.02
"""Precisions, per frequency. More data does not outweigh them, since no scene is a power law."""
SMOOTHNESS_PRIOR = 1e-4
"""Of the scene's own smoothness, once that is let go."""
POINT_SIDE = 16
"""Pixels. A bright thing that is much smaller counts as a point."""
POINT_SLOPE = 0.75
"""Under this p, a scene is made of points (0) or thin lines (0.5)."""
EDGE_BAND = (0.06, 0.2)
"""Cycles per pixel. Blocks with much power here hold edges, and count for more."""
NOISES = 4
JPEG_HIDES = 2
"""Times the mean square step between JPEG's blocks. Weaker detail was rounded away."""
STEPS, NUDGE, SETTLED = 12, 0.02, 3e-5
SCENE_STEPS = 2
"""The scene and the noise take this many steps before the blur moves."""


class BlurFit(NamedTuple):
    parameters: Array
    misfit: float
    """The negative log posterior per frequency. It is 0 for a perfect fit."""
    errors: Array
    """The parameters' standard errors, were the model exact."""
    slope: float
    """The scene's exponent p."""
    orientation: float
    """The sum of the squared coefficients of log A: about 0.1 for most scenes, 1 for fibres."""


class _State(NamedTuple):
    misfit: float
    parameters: Array
    others: Array
    """The scene's coefficients, and the logs of the noises' variances."""
    passed: Array
    signal: Array
    noises: Array


class BlurLikelihood:
    def __init__(self, blocks: Array, independent: float, hidden: float = 0.0) -> None:
        """`blocks` are stacked along the first axis, and worth this many `independent` ones.

        Power under `hidden` means nothing, so that much white noise is laid over it.
        """
        self.shape: Shape = blocks.shape[1:]
        steps = [*map(np.fft.fftfreq, self.shape[:-1]), np.fft.rfftfreq(self.shape[-1])]
        axes = np.broadcast_arrays(*np.ix_(*steps))
        radius = np.sqrt(sum(f**2 for f in axes))
        powers = np.concatenate([block_powers(part) for part in batches(blocks)])
        band = (radius > EDGE_BAND[0]) & (radius < EDGE_BAND[1])
        weights = np.sqrt(powers[:, band].mean(1)) + 1e-15
        weights /= weights.sum()
        self.spectrum = np.tensordot(weights, powers, 1).astype(float) + hidden + 1e-30
        # Seams, stripes and the blocks of JPEG are sharp, and put their power on the axes.
        on_axis = np.minimum(*(np.abs(axes[a]) * self.shape[a] for a in (-1, -2))) < 1.5
        fine = np.hypot(axes[-1], axes[-2]) > EDGE_BAND[1]
        self._kept = kept = beyond_mean(self.shape) & ~(on_axis & fine)
        self._power = self.spectrum[kept] / np.median(self.spectrum[kept])
        self.count = independent * kept.sum() / (len(weights) * float(weights @ weights))
        """About how many independent values the fit rests on."""
        self.price = math.log(max(self.count, 1)) / self.count / 2
        """Of one more parameter, by Schwarz's criterion: a few pixels fit any shape by chance."""
        self.chance_misfit = float(kept.sum() / self.count / 4)
        """About what chance alone leaves, under the true model."""
        axes, self._radius = tuple(f[kept] for f in axes), radius[kept]
        self._skewness = max(_detail_skewness(blocks), 0) if blocks.ndim == 3 else 0.0
        self._smoothness = np.array([4 * np.hypot(*axes[-2:]), *(8 * f**2 for f in axes[:-2])])
        laplacian = np.asarray(sum(4 * np.sin(np.pi * f) ** 2 for f in axes))
        self._sharp = (
            np.exp(-((2 * np.pi * SHARP_SIGMA * self._radius) ** 2))
            * laplacian ** -SLOPE[len(axes)]
        )
        directions = _directions(axes, self._radius)
        self._terms = np.array([np.ones_like(laplacian), -np.log(laplacian), *directions])
        across, down = (np.cos(np.pi * axes[a]) ** 2 for a in (-1, -2))
        self._noises = np.array([np.ones_like(laplacian), across, down, across * down])
        self._priors = np.array(
            [0, SLOPE_PRIOR[len(axes)], *[DIRECTION_PRIOR] * len(directions), *[0] * NOISES]
        )

    def allowing_points(self) -> "BlurLikelihood":
        """The same, but a scene of bright points may have their flat spectrum.

        Small cells look just like blurred points, so this can clear a PSF but must not suggest one.
        """
        loose = copy.copy(self)
        loose._priors = self._priors.copy()
        loose._priors[1] = max(self._priors[1] * math.exp(-(self._skewness**2)), SLOPE_PRIOR[3])
        return loose

    def loosened(self) -> "BlurLikelihood":
        """The same with a scene that may be smooth itself, as solid cells are.

        Only a shape that no scene imitates, such as a lens's missing cone, is then left to fit.
        """
        loose = copy.copy(self)
        loose._terms = np.vstack([self._terms, self._smoothness])
        loose._priors = np.insert(self._priors, -NOISES, [SMOOTHNESS_PRIOR] * len(self._smoothness))
        return loose

    @property
    def noise_misfit(self) -> float:
        """The misfit of a model that has noise and no scene."""
        variances = np.full(NOISES, self._power.mean())
        for _ in range(20):  # Multiplicative updates, which keep the variances positive.
            total = variances @ self._noises
            variances *= (self._noises @ (self._power / total**2)) / (self._noises @ (1 / total))
        return _deviance(self._power / (variances @ self._noises))

    def misfit(self, psf: Array, steps: int = STEPS) -> float:
        """With the scene and the noise that suit this PSF best."""
        return self.fit(lambda _: psf, [[]], steps=steps).misfit

    def fit(
        self,
        family: Family,
        starts: Sequence[Sequence[float]],
        limits: tuple[Sequence[float] | float, Sequence[float] | float] = (-np.inf, np.inf),
        steps: int = STEPS,
    ) -> BlurFit:
        """Fisher's scoring on all parameters together, from the best of some starting points."""
        state = min(
            (self._start(family, np.array(x, float)) for x in starts), key=lambda s: s.misfit
        )
        information = np.eye(len(state.others) + len(state.parameters))
        for _ in range(steps):
            before, (state, information) = state, self._step(state, family, limits)
            if before.misfit - state.misfit < SETTLED:
                break
        variances = np.diag(np.linalg.inv(information))[len(state.others) :] / self.count
        slope = SLOPE[len(self.shape)] + state.others[1]
        orientation = float(np.sum(state.others[2:-NOISES] ** 2))
        return BlurFit(state.parameters, state.misfit, np.sqrt(variances), slope, orientation)

    def _passed(self, psf: Array) -> Array:
        return blur_through_taper(psf, self.shape)[self._kept] * self._sharp

    def _start(self, family: Family, parameters: Array) -> _State:
        passed, others = self._passed(family(parameters)), np.zeros(len(self._priors))
        lowest = self._radius <= 2 * self._radius.min()
        others[0] = np.log(self._power[lowest] / passed[lowest]).mean()
        others[-NOISES:] = np.log(np.quantile(self._power, 0.1)) - np.array([0, 2, 2, 1])
        state = self._state(parameters, others, passed)
        for _ in range(SCENE_STEPS):
            state = self._step(state, None, (-np.inf, np.inf))[0]
        return state

    def _state(self, parameters: Array, others: Array, passed: Array) -> _State:
        signal = passed * np.exp(others[:-NOISES] @ self._terms)
        noises = np.exp(others[-NOISES:, None]) * self._noises
        misfit = _deviance(self._power / (signal + noises.sum(0))) + self._priors @ others**2 / 2
        return _State(misfit, parameters, others, passed, signal, noises)

    def _step(
        self,
        state: _State,
        family: Family | None,
        limits: tuple[Sequence[float] | float, Sequence[float] | float],
    ) -> tuple[_State, Array]:
        """The next state, and Fisher's information. Without a `family` the blur stays as it is."""
        _, parameters, others, passed, signal, noises = state
        slopes = []
        if family is not None:
            for nudge in NUDGE * np.eye(len(parameters)):
                slopes.append(np.log(self._passed(family(parameters + nudge)) / passed) / NUDGE)
        total, fixed = signal + noises.sum(0), len(others)
        jacobian = np.vstack([self._terms * signal, noises, *(s * signal for s in slopes)]) / total
        priors = np.pad(self._priors, (0, len(slopes)))
        score = jacobian @ (self._power / total - 1) / len(total)
        score[:fixed] -= self._priors * others
        information = jacobian @ jacobian.T / len(total) + np.diag(priors + 1e-6)
        # Damping holds each step to about 2, and freezes a parameter that presses on its limit.
        damping = np.abs(score) / 2
        if slopes:
            rising = score[fixed:] > 0
            held = np.where(rising, parameters >= limits[1], parameters <= limits[0])
            damping[fixed:] += 1e6 * held
        step = np.linalg.solve(information + np.diag(damping), score)
        step /= max(1, np.abs(step[fixed:]).max(initial=0) / 0.3, np.abs(step).max() / 4)
        for length in (1, 0.3, 0.1):
            moved, moved_passed = parameters, passed
            if family is not None and slopes:
                moved = np.clip(parameters + length * step[fixed:], *limits)
                moved_passed = self._passed(family(moved))
            trial = self._state(moved, others + length * step[:fixed], moved_passed)
            if trial.misfit < state.misfit:
                return trial, information
        return state, information


def _detail_skewness(blocks: Array) -> float:
    side = min(POINT_SIDE, *blocks.shape[1:])
    rows, columns = (n // side for n in blocks.shape[1:])
    kept = blocks[:: 1 + len(blocks) // 128, : rows * side, : columns * side]
    squares = kept.reshape(-1, rows, side, columns, side)
    detail = squares - squares.mean((2, 4), keepdims=True)
    power = detail * detail
    return float(np.mean(power * detail)) / (float(power.mean()) ** 1.5 + 1e-30)


def _deviance(ratio: Array) -> float:
    return float(np.mean(ratio - np.log(ratio) - 1))


def _directions(axes: Sequence[Array], radius: Array) -> list[Array]:
    """The first harmonics of a frequency's angle: in the plane, or from the z axis."""
    if len(axes) == 3:
        cosine = 2 * (axes[0] / radius) ** 2 - 1
        return [cosine, 2 * cosine**2 - 1]
    angle = np.arctan2(*axes)
    return [wave(n * angle) for n in (2, 4) for wave in (np.cos, np.sin)]


@once_per_sample
def blur_likelihood(sample: Sample) -> BlurLikelihood | None:
    """None if the sample is too small to say anything of its blur."""
    measured = survey(sample)
    if min(measured.shape[-2:]) < SMALLEST_SIDE or measured.usable_pixels < SMALLEST_SIDE**2:
        return None
    blocks = usable_blocks(measured, tuple(map(min, BLOCK[len(sample.shape)], measured.shape)))
    pixels = math.prod(blocks.shape[1:])
    hidden = JPEG_HIDES * block_step_variance(sample) / measured.scale**2
    return BlurLikelihood(blocks, min(len(blocks), measured.usable_pixels / pixels) / 2, hidden)
