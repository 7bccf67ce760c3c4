"""Choose Richardson-Lucy's iteration count, from the spectra and by cross-validation."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from tilerestore.core.planes import Array, Patch, measured_pixels
from tilerestore.estimation.spectrum import Scene
from tilerestore.methods.iterative.base import (
    SPECTRUM_GRIDS,
    best_count,
    can_hold_out,
    hold_out,
    linear_count,
)
from tilerestore.methods.richardson_lucy.steps import Iteration, LightLevels, schedule, widen
from tilerestore.operators.blur import transfer

MOST_ITERATIONS = 120
"""Accelerated iterations. They equal about 5000 plain ones."""
SIEVE = 0.17
"""The a of the smoothing kernel [a, 1 - 2a, a]; at 0.25 it would lose the finest detail."""
SIEVE_FROM = 0.7
LOOSE, TIGHT = (0.0, 3.0), (0.8, 1.25)
"""The counts that are tried, as multiples of the linear filter's."""
PRICE = 2.5e-4
"""The share of the held-out error that a step must remove. The error's minimum can be very flat."""
ORDINARY_CONTRAST = 16
"""In units of the mean. Up to this level, one count suits the bright parts and the dim ones."""
RIM = 3
"""Pixels. The steep rim of a saturated area gains from every step, long after all else."""
MOST_FOR_A_CONE, LEAST_FOR_A_CONE = 100, 15
CONE_PACE = 0.55
"""Iterations for each one of the linear filter's, up to `FULL_SIEVE`; beyond, bright points outrun
that filter, and the count grows only as its root."""
FULL_SIEVE = 80
"""The linear filter's count for a dim scene. With more detail the sieve is narrowed, down to:"""
LEAST_SIEVE = 0.35


def choose_cone_run(
    patches: list[Patch], psf: Array, scene: Scene, light: LightLevels
) -> tuple[int, tuple[float, ...]]:
    """The count and the sieve for a widefield stack, from the spectra alone.

    Held-out pixels hardly see how light is spread along the cone, and always ask for too many
    steps, the more so under a wrong PSF. The rule was fitted to simulated nuclei, tissue, filaments
    and puncta, over a 300-fold range of brightness and with right and wrong PSFs.
    """
    slowdown = _slowdown(patches, light)
    linear = linear_count(
        scene, psf, lambda power: restored_shares(slowdown * power), 8 * FULL_SIEVE
    )
    count = round(CONE_PACE * min(linear, math.sqrt(linear * FULL_SIEVE)))
    width = min(max(FULL_SIEVE / linear, LEAST_SIEVE), 1)
    sieve = tuple(round(width * weight, 2) for weight in _sieves(psf)[-1])
    return min(max(count, LEAST_FOR_A_CONE), MOST_FOR_A_CONE), sieve


def choose_run(
    patches: list[Patch],
    psf: Array,
    scene: Scene,
    light: LightLevels,
    *,
    iterations: int | None,
    noise_known: bool,
) -> tuple[int, tuple[float, ...]]:
    """The count, unless that is given, and the sieve that predict held-out pixels best."""
    trust_spectra = noise_known or not can_hold_out(psf, scene.noise)
    slowdown, sieves = _slowdown(patches, light), _sieves(psf)
    guesses = [_linear_count(scene, psf, sieve, slowdown) for sieve in sieves]
    # Long before noise shows, a sieve only slows the iteration down.
    earliest = [1, max(1, round(SIEVE_FROM * guesses[0]))]
    if iterations is not None and iterations < earliest[1]:
        return iterations, sieves[0]
    trials = []
    for sieve, guess, first in zip(sieves, guesses, earliest, strict=False):
        factors = TIGHT if trust_spectra else LOOSE
        least, most = (min(max(round(f * guess), first), MOST_ITERATIONS) for f in factors)
        errors, again = itertools.tee(held_out_errors(patches, psf, sieve, light))
        priced = (error * (1 + PRICE * count) for count, error in enumerate(errors, 1))
        least, most = iterations or least, iterations or most
        count = best_count(priced, least, most)[1]
        # A sieve is judged without the price, or its slower start would count against it.
        trials.append((best_count(again, least, min(2 * count, most))[0], count, sieve))
    return min(trials)[1:]


def _sieves(psf: Array) -> list[tuple[float, ...]]:
    """The sieves to try: no smoothing, and one that is narrower than the PSF along each axis."""
    peaks = [np.moveaxis(psf, a, 0).reshape(n, -1).sum(1).max() for a, n in enumerate(psf.shape)]
    sieve = tuple(round(min(SIEVE, float(1 - peak / psf.sum()) / 3), 2) for peak in peaks)
    return sorted({(0.0,) * psf.ndim, sieve})


def sparing_dim_parts(light: LightLevels, patches: list[Patch]) -> LightLevels:
    """Raise the shift if a few things are far brighter than the rest.

    They ask for many steps, which would turn the rest to grain. Under the shift a pixel's pace is
    in proportion to its light, so each part stops near the count that suits it.
    """
    excess = _excess(patches, light)
    bright = float(np.average(excess, weights=excess**2))
    shift = (bright - ORDINARY_CONTRAST) / 2 * light.mean
    return dataclasses.replace(light, shift=max(light.shift, shift))


def _excess(patches: list[Patch], light: LightLevels) -> Array:
    """Each pixel's light above the background, in units of the mean."""
    values = measured_pixels(patches).astype(float)
    return np.maximum((values - light.background) / light.mean, 1e-3)


def _slowdown(patches: list[Patch], light: LightLevels) -> float:
    """The shift s slows a pixel x by x / (x + s). Return the mean factor, weighted by light."""
    excess = _excess(patches, light)
    return float(np.average(excess / (excess + light.shift / light.mean), weights=excess))


def restored_shares(power: Array) -> Iterator[Array]:
    """How much of a frequency with |H|² = `power` a faint scene has back after each iteration."""
    share, change = power, np.zeros_like(power)
    for momentum, length in schedule():
        yield share
        change = momentum * change + length * power * (1 - share)
        share = share + change


def _linear_count(scene: Scene, psf: Array, sieve: tuple[float, ...], slowdown: float) -> int:
    slowed = slowdown * np.abs(transfer(widen(psf, sieve), SPECTRUM_GRIDS[psf.ndim])) ** 2
    return linear_count(scene, psf, lambda _: restored_shares(slowed), MOST_ITERATIONS)


def held_out_errors(
    patches: list[Patch], psf: Array, sieve: tuple[float, ...], light: LightLevels
) -> Iterator[float]:
    """After each iteration, the squared error in predicting pixels that it has not seen."""
    runs = []
    for seen, hidden in hold_out(patches):
        held = _off_rims(hidden, seen.pixels >= light.saturation)
        truth = (seen.pixels[held] - light.background) / light.mean
        runs.append((Iteration(seen, psf, sieve, light), held, truth))
    while True:
        error = 0.0
        for run, held, truth in runs:
            blurred = np.empty_like(run.data)
            run.step(blurred)
            # The run has zeros in place of the pixels that it may not see, less any dip.
            error += float(np.square(truth + run.data[held] - blurred[held], dtype=float).sum())
        yield error


def _off_rims(held: Array, saturated: Array) -> Array:
    if not saturated.any():
        return held
    from scipy import ndimage

    clear = held & ~ndimage.maximum_filter(saturated, 2 * RIM + 1)
    return clear if clear.any() else held
