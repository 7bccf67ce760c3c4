"""How long Richardson-Lucy should run: told by held-out pixels, and bounded by the spectra."""

import itertools
from collections.abc import Iterator

import numpy as np

from tilerestore.methods.base import Array, Patch
from tilerestore.methods.blur import transfer
from tilerestore.methods.iterative import valid_pixels
from tilerestore.methods.richardson_lucy_steps import Iteration, Light, schedule, widen
from tilerestore.methods.spectrum import Scene

HELD_OUT = 0.05
MOST_ITERATIONS = 120
"""As far as some 5000 plain ones."""
SPECTRUM_GRIDS = {2: (96, 96), 3: (32, 32, 32)}
SIEVE = 0.17
"""The a of the smoothing kernel [a, 1 - 2a, a]; at 0.25 it would lose the finest detail."""
NARROW_PEAK = 0.25
"""Under a PSF with a higher peak, its neighbours say too little about a held-out pixel."""
COLOURED = 2.0
"""Noise whose spectrum peaks this far over its mean leaks into held-out pixels."""
LOOSE, TIGHT = (0.0, 3.0), (0.8, 1.25)
"""The counts that are tried, as multiples of the linear filter's."""


def choose_run(
    patches: list[Patch],
    psf: Array,
    scene: Scene,
    light: Light,
    *,
    iterations: int | None,
    noise_known: bool,
) -> tuple[int, tuple[float, ...]]:
    """The count, unless that is given, and the sieve that predict held-out pixels best."""
    peak_noise = scene.noise.power(SPECTRUM_GRIDS[psf.ndim]).max() / scene.noise.variance
    trust_spectra = noise_known or psf.max() > NARROW_PEAK or peak_noise > COLOURED
    trials = []
    for sieve in _sieves(psf):
        if iterations is None:
            guess = linear_count(scene, psf, sieve, _pace(patches, light))
            factors = TIGHT if trust_spectra else LOOSE
            least, most = (min(max(round(f * guess), 1), MOST_ITERATIONS) for f in factors)
        else:
            least = most = iterations
        errors = held_out_errors(patches, psf, sieve, light)
        trials.append((*_best_count(errors, least, most), sieve))
    return min(trials)[1:]


def _sieves(psf: Array) -> list[tuple[float, ...]]:
    """None, and one that is narrower than the PSF along each axis."""
    peaks = [np.moveaxis(psf, a, 0).reshape(n, -1).sum(1).max() for a, n in enumerate(psf.shape)]
    sieve = tuple(round(min(SIEVE, float(1 - peak) / 3), 2) for peak in peaks)
    return sorted({(0.0,) * psf.ndim, sieve})


def _pace(patches: list[Patch], light: Light) -> float:
    """The shift slows a pixel x by x / (x + s). This is that factor where the light is."""
    values = np.concatenate([valid_pixels(patch) for patch in patches]).astype(float)
    excess = np.maximum((values - light.background) / light.mean, 1e-3)
    return float(np.average(excess / (excess + light.shift / light.mean), weights=excess))


def restored_shares(power: Array) -> Iterator[Array]:
    """How much of a frequency with |H|² = `power` a faint scene has back after each iteration."""
    share, change = power, np.zeros_like(power)
    for momentum, length in schedule():
        yield share
        change = momentum * change + length * power * (1 - share)
        share = share + change


def linear_count(scene: Scene, psf: Array, sieve: tuple[float, ...], pace: float) -> int:
    """The count with the least expected error if the iteration were a linear filter."""
    grid = SPECTRUM_GRIDS[psf.ndim]
    power = np.abs(transfer(widen(psf, sieve), grid)) ** 2
    signal = scene.power(grid) / scene.noise.variance
    noise = scene.noise.power(grid) / scene.noise.variance
    noise = noise / np.maximum(np.abs(transfer(psf, grid)) ** 2, 1e-30)
    shares = itertools.islice(restored_shares(pace * power), MOST_ITERATIONS)
    errors = [np.sum(((1 - share) ** 2 * signal + share**2 * noise).flat[1:]) for share in shares]
    return 1 + int(np.argmin(errors))


def held_out_errors(
    patches: list[Patch], psf: Array, sieve: tuple[float, ...], light: Light
) -> Iterator[float]:
    """After each iteration, the squared error in predicting pixels that it has not seen."""
    random = np.random.default_rng(0)
    runs = []
    for pixels, valid in patches:
        valid = np.ones(pixels.shape, bool) if valid is None else valid
        held = valid & (random.random(pixels.shape) < HELD_OUT)
        run = Iteration(Patch(pixels, valid & ~held), psf, sieve, light)
        # The run holds the background in place of what it may not see.
        runs.append((run, held, (pixels[held] - light.background) / light.mean))
    while True:
        error = 0.0
        for run, held, truth in runs:
            residual = np.empty_like(run.data)
            run.step(residual)
            error += float(np.square(residual[held] + truth, dtype=float).sum())
        yield error


def _best_count(errors: Iterator[float], least: int, most: int) -> tuple[float, int]:
    """The least error and its count. The search ends once the error has long been rising."""
    best = (np.inf, least)
    for count, error in enumerate(itertools.islice(errors, most), 1):
        if count >= least:
            best = min(best, (error, count))
        if count >= 1.15 * best[1] + 3:
            break
    return best
