"""The default model: each block is drawn from one of a small dictionary of SAR spectra.

The dictionary starts as oriented fields of many strengths. Expectation-maximisation on the
sample drops those that the picture does not use and adapts the rest. A block's filter is the
mean of the dictionary's filters (2.11), weighted by their posterior: two matrix products.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.methods.sar.blocks import BlockGrid
from tilerestore.methods.sar.overlap import BlockModel, Regularisation
from tilerestore.methods.sar.remaining_blur import RemainingBlur, frequencies_of

SPECTRA = 96  # kept from the dictionary; twice as many gain about 0.02 dB
TEMPER = 0.5  # power of the likelihood: a windowed block's coefficients are not independent
CORNER = 0.15  # squared frequency, in radians a pixel, below which a spectrum is flat
EXPONENT = 1.6  # between a causal field's 1 and a non-causal one's 2
STRETCHES = {2: {0.15: 8, 0.02: 12}, 3: {0.05: 13}}  # squared axis ratio: number of directions
STRENGTHS = 4.0 ** np.arange(-4, 9)  # mean ratio of signal to noise
RESERVE = 16.0 ** np.arange(-1, 7)  # isotropic spectra kept for what the sample did not show
RESERVE_SHARE = 1e-4
PRUNINGS, ADAPTATIONS = 3, 10
PRIOR_BLOCKS = 10  # the weight, in blocks, of a spectrum's own shape against the sample's
NEGLIGIBLE, LEAST_GAIN = -60.0, 1e-9  # log2 of a weight, and a gain: denormal products are slow


@dataclass(frozen=True, eq=False)
class SpectrumMixture(BlockModel):
    variances: Array
    """Of each coefficient under each spectrum, in units of the noise's: (spectrum, frequency)."""
    shares: Array
    filters: Array
    passed: Array
    """The noise that each filter passes."""

    @cached_property
    def outputs(self) -> Array:
        """Times the weights: the gains, the noise passed, and the sum that divides both."""
        return np.vstack([self.filters.T, self.passed, np.ones_like(self.passed)])

    @cached_property
    def scores(self) -> tuple[Array, Array]:
        return _scores(self.variances, self.shares)

    def gains(self, power: Array) -> tuple[Array, Array]:
        sums = self.outputs @ _weights(power, *self.scores)
        sums[:-1] *= 1 / sums[-1]
        return sums[:-2], sums[-2]

    def memory(self, blocks: int, itemsize: int) -> int:
        spectra, frequencies = self.variances.shape
        return (blocks * (spectra + 2 * frequencies) + 4 * self.variances.size) * itemsize

    def describe(self) -> dict[str, Any]:
        return {"spectra": len(self.shares)}


def fit_mixture(
    power: Array, grid: BlockGrid, remaining: RemainingBlur, regularisation: Regularisation
) -> SpectrumMixture:
    """Fit to the `power` of sample blocks."""
    noise = grid.seen(remaining.noise)
    signal, ratio = _dictionary(grid, remaining, noise)
    reserve = np.multiply.outer(RESERVE, signal[0]), np.tile(ratio[0], (len(RESERVE), 1))
    signal = np.multiply.outer(STRENGTHS, signal).reshape(-1, len(noise)).astype(np.float32)
    ratio = np.tile(ratio, (len(STRENGTHS), 1))
    kept, shares = _prune(power, signal + noise)
    signal, shares = _adapt(power, signal[kept], noise, shares)
    signal, ratio = np.vstack([signal, reserve[0]]), np.vstack([ratio[kept], reserve[1]])
    shares = np.append(shares, np.full(len(RESERVE), RESERVE_SHARE))
    filters = ratio * signal / (signal + regularisation.noise * noise)
    filters = np.clip(filters, LEAST_GAIN, regularisation.largest_gain)
    passed = filters**2 @ noise + noise.mean()
    fields = (signal + noise, shares, filters, passed)
    return SpectrumMixture(*(field.astype(np.float32) for field in fields))


def _dictionary(grid: BlockGrid, remaining: RemainingBlur, noise: Array) -> tuple[Array, Array]:
    """For each shape of spectrum: its signal, scaled to the noise, and its deblurring gain."""
    signals, ratios = [], []
    for spectrum in _shapes(remaining.noise.shape, grid):
        signal = grid.seen(spectrum * remaining.power)
        signal += 1e-12 * signal.max()
        ratios.append(grid.seen(spectrum * remaining.response) / signal)
        signals.append(signal / np.mean(signal / noise))
    return np.array(signals), np.array(ratios)


def _shapes(shape: Shape, grid: BlockGrid) -> Iterator[Array]:
    """Spectra (ε + ωᵀAω)^-p, the isotropic one first. A longer block stretches its axis."""
    omega = [
        (f * max(n / 8, 1)).astype(np.float32)
        for f, n in zip(frequencies_of(shape), grid.cell, strict=True)
    ]
    radial = np.asarray(sum(f**2 for f in omega))
    forms = [CORNER + radial]
    for stretch, count in STRETCHES[len(shape)].items():
        for direction in _directions(len(shape), count):
            along = sum(float(d) * f for d, f in zip(direction, omega, strict=True)) ** 2
            # Fibres along the direction and, in a volume, sheets across it.
            for steep in (along, np.abs(radial - along))[: len(shape) - 1]:
                forms.append(CORNER * stretch**0.5 + stretch * radial + (1 - stretch) * steep)
    for form in forms:
        spectrum = form**-EXPONENT
        spectrum.flat[0] = 0  # a block's mean is not filtered
        yield spectrum


def _directions(ndim: int, count: int) -> Array:
    if ndim == 2:
        angles = np.pi * np.arange(count) / count
        return np.stack([np.cos(angles), np.sin(angles)], 1)
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=ndim))[:count])
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)


def _prune(power: Array, variances: Array) -> tuple[Array, Array]:
    """Which spectra explain most blocks, and their shares."""
    kept, shares = np.arange(len(variances)), np.ones(len(variances))
    for count in np.geomspace(len(kept), SPECTRA, PRUNINGS + 1)[1:]:
        shares = _posterior(power, variances[kept], shares).sum(1) + 0.01
        best = np.argsort(-shares, kind="stable")[: round(count)]
        kept, shares = kept[best], shares[best]
    return kept, shares / shares.sum()


def _adapt(power: Array, signal: Array, noise: Array, shares: Array) -> tuple[Array, Array]:
    """Move each spectrum towards its blocks' mean power, as far as that shows above the noise."""
    for _ in range(ADAPTATIONS):
        variances = signal + noise
        posterior = _posterior(power, variances, shares)
        blocks = posterior.sum(1, keepdims=True)
        excess = (posterior @ power.T / variances + PRIOR_BLOCKS) / (blocks + PRIOR_BLOCKS)
        signal = signal * excess ** np.minimum(2 * signal / variances, 1)
        shares = (blocks[:, 0] + 0.1) / (blocks + 0.1).sum()
    return signal, shares


def _scores(variances: Array, shares: Array) -> tuple[Array, Array]:
    """Whittle's likelihood in bits is linear in the power: its slopes and its intercepts."""
    intercepts = np.log2(shares) - TEMPER * np.log2(variances).sum(1, dtype=float)
    return -TEMPER / math.log(2) / variances, intercepts[:, None].astype(np.float32)


def _weights(power: Array, slopes: Array, intercepts: Array) -> Array:
    """The posterior of each spectrum (rows) for each block, relative to the likeliest one's."""
    scores = slopes @ power
    scores += intercepts
    scores -= scores.max(0)
    np.maximum(scores, np.full(scores.shape[1], NEGLIGIBLE, scores.dtype), out=scores)
    return np.exp2(scores, out=scores)


def _posterior(power: Array, variances: Array, shares: Array) -> Array:
    weights = _weights(power, *_scores(variances, shares))
    weights /= weights.sum(0)
    return weights
