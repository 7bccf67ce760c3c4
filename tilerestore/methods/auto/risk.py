"""The error of several restorers and of any mix of them, estimated without the truth.

The measure is |Q^½ H (x' - x)|² with Q = S / (|H|² S + λN). That is the restoration's own squared
error at every frequency that the data reach, and nothing at the others. For a change d to the
Wiener result, whose residual is r, Stein's lemma makes the measure grow by

    <Hd, Q Hd> - 2 <Hd, Q r> + 2 E <Hd, Q n>,

and the last term comes from a second run on pixels with a little more noise (Ramani, Blu and
Unser 2008).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from tilerestore.core.planes import Array, ArrayPlane, Patch, Sample
from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape, grow, whole
from tilerestore.estimation.spectrum import Scene
from tilerestore.estimation.survey import survey
from tilerestore.methods.iterative.base import TRIAL_SHAPES, trial_windows
from tilerestore.operators.blur import fast_shape, radius_of, transfer
from tilerestore.operators.slab_blur import SlabBlur

LIGHTNESS = 0.02  # λ: less sees further past the Wiener filter's band, and through more noise
PROBE = 0.2  # of the noise; small enough for a derivative, far above rounding
TRIAL_PIXELS = {2: 270_000, 3: 400_000}
FEWEST_PIXELS = 1500
LEAST_ERROR = 0.15  # of the Wiener filter's, which is known only from its model


@dataclass(frozen=True, eq=False)
class Risk:
    """The error of a mix with weights w is 1 + w·linear + w·quadratic·w times the Wiener one's."""

    linear: Array
    quadratic: Array
    drift: Array
    """The share by which each restorer's total intensity exceeds the input's."""

    def with_credit(self, index: int, share: float) -> "Risk":
        """As if one restorer, where it beats the Wiener filter, did so by this share more."""
        linear = self.linear.copy()
        linear[index] += share * min(linear[index] + self.quadratic[index, index], 0)
        return Risk(linear, self.quadratic, self.drift)

    def gain(self, weights: Array) -> Array:
        """Decibels over the Wiener filter, for each row of weights."""
        change = weights @ self.linear + np.sum(weights @ self.quadratic * weights, -1)
        return -10 * np.log10(max(1, LEAST_ERROR - change.min()) + change)


@dataclass(frozen=True, eq=False)
class Trial:
    patch: Patch
    sound: Array
    """The pixels that are neither invalid, blank nor saturated."""
    heed: Array
    """How much each pixel counts: not at all if it is unsound or near the patch's sides."""


def trials_of(sample: Sample, psf: Array) -> list[Trial]:
    """Parts of the sample, spread over its range of contrast. None if it has too few pixels."""
    measured = survey(sample)
    shape = measured.shape
    if math.prod(shape) > TRIAL_PIXELS[psf.ndim]:
        shape = tuple(map(min, shape, TRIAL_SHAPES[psf.ndim]))
    edges = _edge_weights(shape, psf)
    ranked = []
    for (pixels, valid), scaled, flawed in zip(
        sample.patches, measured.pixels, measured.flawed, strict=True
    ):
        for window in trial_windows(pixels.shape, shape):
            sound = np.ones(shape, bool) if flawed is None else ~flawed[window]
            heed = edges * sound
            known = None if valid is None or valid[window].all() else valid[window]
            if heed.sum() > edges.sum() / 100:
                trial = Trial(Patch(pixels[window], known), sound, heed)
                ranked.append((scaled[window].std(), trial))
    ranked.sort(key=lambda entry: entry[0])
    count = min(len(ranked), max(TRIAL_PIXELS[psf.ndim] // math.prod(shape), 1))
    # Each stands for an equal share of the contrast, as that is where the error lies.
    shares = np.cumsum([0.0] + [contrast for contrast, _ in ranked])
    places = np.searchsorted(shares[1:], (np.arange(count) + 0.5) / max(count, 1) * shares[-1])
    trials = [ranked[place][1] for place in np.unique(places)]
    return trials if sum(trial.heed.sum() for trial in trials) >= FEWEST_PIXELS else []


def _edge_weights(shape: Shape, psf: Array) -> Array:
    """Zero where the PSF reaches out of the patch, unless that leaves less than a quarter."""
    weights = np.ones((), np.float32)
    for size, radius in zip(shape, radius_of(psf), strict=True):
        inside = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
        margin = min(radius, 3 * size // 8)
        ramp = np.clip((inside - margin) / max(min(radius, (size / 2 - margin) / 2), 0.5), 0, 1)
        weights = np.multiply.outer(weights, np.sin(np.pi / 2 * ramp, dtype=np.float32) ** 2)
    return weights


def estimate_risk(
    trials: Sequence[Trial], psf: Array, scene: Scene, restorers: Sequence[Restorer]
) -> Risk:
    """The first of the restorers is the Wiener filter."""
    shape, noise = trials[0].heed.shape, scene.noise
    grid = fast_shape(shape)
    passed = np.abs(transfer(psf, grid)) ** 2
    signal, colour = scene.power(grid) / noise.variance, noise.power(grid) / noise.variance
    seen = _smeared(passed, _edge_weights(shape, psf), grid)
    weight = signal / (seen * signal + LIGHTNESS * colour)
    root = np.sqrt(weight).astype(np.float32)
    random = np.random.default_rng(0)
    products = np.zeros((len(restorers), len(restorers) + 1))
    added, light = np.zeros(len(restorers)), 0.0
    for trial in trials:
        pixels, valid = trial.patch
        results = [restorer.apply(pixels, valid) for restorer in restorers]
        added += [Patch(result - pixels, valid).measured.sum(dtype=float) for result in results]
        light += float(np.abs(trial.patch.measured.ravel()).sum(dtype=float))
        fields = _fields(trial, psf, scene, restorers, results, random) * trial.heed
        axes = range(1, fields.ndim)
        weighted = fft.irfftn(fft.rfftn(fields, grid, axes) * root, grid, axes)
        residual, probe, *rows = weighted.reshape(len(fields), -1).astype(float)
        changes, responses = np.reshape(rows, (2, len(restorers) - 1, -1))
        products[1:, 0] += 2 * (responses @ probe - changes @ residual)
        products[1:, 2:] += changes @ changes.T
    wiener_error = np.mean(weight * passed * signal * colour / (passed * signal + colour))
    products /= wiener_error * sum(float(np.sum(trial.heed**2)) for trial in trials)
    return Risk(products[:, 0], products[:, 1:], added / (light or 1))


def _smeared(spectrum: Array, window: Array, grid: Shape) -> Array:
    """A spectrum as it is seen through a window."""
    overlap = fft.irfftn(np.abs(fft.rfftn(window.astype(float), grid)) ** 2, grid)
    return np.maximum(fft.rfftn(fft.irfftn(spectrum, grid) * overlap / overlap.flat[0]).real, 0)


def _fields(
    trial: Trial,
    psf: Array,
    scene: Scene,
    restorers: Sequence[Restorer],
    plain: list[Array],
    random: np.random.Generator,
) -> Array:
    """In units of the noise: r, a probe, each restorer's Hd, and how each answers the probe."""
    (pixels, valid), sigma = trial.patch, scene.noise.sigma
    probe = _probe(pixels, scene, random) * trial.sound
    nudged = pixels + PROBE * sigma * probe
    probed = [restorer.apply(nudged, valid) for restorer in restorers]
    blur, margin = SlabBlur(psf, pixels.shape, np.float32), radius_of(psf)

    def blurred(change: Array) -> Array:
        change = change / sigma if valid is None else np.where(valid, change, 0) / sigma
        return blur.apply(np.pad(change, [(m, m) for m in margin], "symmetric"), adjoint=False)

    changes, nudged_changes = (
        np.array([blurred(result - results[0]) for result in results[1:]])
        for results in (plain, probed)
    )
    wide = restorers[0].restore(ArrayPlane(pixels, valid), grow(whole(pixels.shape), margin))
    predicted = blur.apply((wide - scene.mean) / sigma, adjoint=False)
    residual = (pixels - scene.mean) / sigma - predicted
    return np.array([residual, probe, *changes, *(nudged_changes - changes) / PROBE], np.float32)


def _probe(pixels: Array, scene: Scene, random: np.random.Generator) -> Array:
    """Noise like the image's own, over its mean standard deviation."""
    noise = scene.noise
    probe = random.choice([-1.0, 1.0], pixels.shape)
    if noise.colour:
        colour = np.sqrt(noise.power(pixels.shape) / noise.variance)
        probe = fft.irfftn(fft.rfftn(probe) * colour, pixels.shape)
    return (probe * np.sqrt(noise.variance_at(pixels) / noise.variance)).astype(pixels.dtype)
