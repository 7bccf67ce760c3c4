"""The paper's form: a SAR field is fitted to every block, here through the blur and the noise.

The paper's estimate (2.16, 2.17) needs the clean picture. It is applied to the scene's fitted
spectrum, and starts Fisher's scoring on the likelihood of the degraded blocks: first of the whole
sample, then of each block, with the whole sample's field as a weak prior.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.methods.linear.design import SceneModel
from tilerestore.methods.sar.blocks import BlockGrid
from tilerestore.methods.sar.field import Field, estimate, phases, torus_phases
from tilerestore.methods.sar.neighbours import Offsets
from tilerestore.methods.sar.overlap import BlockModel, Regularisation, batch_of
from tilerestore.methods.sar.remaining_blur import RemainingBlur, full_grid
from tilerestore.methods.sar.restorer import LightInverse
from tilerestore.methods.sar.sampling import SampleBlocks
from tilerestore.operators.blur import transfer

SAMPLE_STEPS, BLOCK_STEPS = 40, 6
LONGEST_STEP = 1.0  # root mean square change of the log spectrum, where the blocks show it
THETA_PRECISION, LOG_RHO_PRECISION = 50.0, 0.1  # of the prior on a block's field
LARGEST_SUM = 0.98  # of θ at the start: (2.16) can overshoot 1, where no field is stationary
LEAST_EIGENVALUE = 1e-8  # of |μ|²
ERROR_BLOCKS = 256


@dataclass(frozen=True, eq=False)
class BlockFields(BlockModel):
    """ρ and the spectra are in units of the noise's variance."""

    grid: BlockGrid
    offsets: Offsets
    response: Array
    power: Array
    noise: Array
    """With `response` and `power`, the `RemainingBlur` as each coefficient sees it."""
    typical: Array
    """θ, then log ρ, for the whole sample."""
    regularisation: Regularisation
    noise_variance: float
    error: float = 0.0
    """The mean squared error of (2.20), averaged over the sample's blocks."""

    @cached_property
    def _psi(self) -> Array:
        return phases(self.offsets, self.grid.frequencies)

    @cached_property
    def _twins(self) -> list[int]:
        """For each parameter, the one that it must equal.

        A symmetric set has the same spectrum with θ mirrored. Unless θ is held symmetric, as
        (2.16) leaves it, rounding decides which way the fit falls.
        """
        mirrored = [tuple(-n for n in offset) for offset in self.offsets]
        order = mirrored if set(mirrored) == set(self.offsets) else self.offsets
        return [*map(self.offsets.index, order), len(self.offsets)]

    def gains(self, power: Array) -> tuple[Array, Array]:
        fields = self.fields(power)
        blur = np.sqrt(self.power)
        gains = fields.filter(self._psi, blur, self.regularisation.noise * self.noise) * (
            self.response / blur
        )
        np.clip(gains, 0, self.regularisation.largest_gain, out=gains)
        passed = gains**2 @ self.noise + self.noise.mean()
        return np.ascontiguousarray(gains.T, power.dtype), passed.astype(power.dtype)

    def fields(self, power: Array) -> Field:
        parameters = self._match_strength(power.T)
        for _ in range(BLOCK_STEPS):
            parameters += self.step(parameters, power.T, self.typical)
        return _field(parameters)

    def _match_strength(self, power: Array) -> Array:
        """The typical field, with ρ scaled to each block's power above the noise."""
        signal = _field(self.typical).spectrum(self._psi) * self.power
        weights = signal / (signal + self.noise) ** 2
        factor = (power - self.noise) @ weights / (signal @ weights)
        parameters = np.tile(self.typical, (len(power), 1))
        parameters[:, -1] += np.log(np.maximum(factor, 0.02))
        return parameters

    def step(self, parameters: Array, power: Array, prior: Array) -> Array:
        """A step of Fisher's scoring on Whittle's likelihood, for blocks along the first axis.

        A long step is shortened, never refused, so the result is continuous in the pixels.
        """
        field = _field(parameters)
        mu = field.eigenvalues(self._psi)
        inverse = 1 / (mu.real**2 + mu.imag**2 + LEAST_EIGENVALUE)
        signal = field.rho[:, None] * inverse * self.power
        variance = signal + self.noise
        share = signal / variance
        slopes = self._slopes(mu * (2 * share * inverse), share)
        information = slopes @ slopes.swapaxes(1, 2)
        precision = np.append(np.full(len(self.offsets), THETA_PRECISION), LOG_RHO_PRECISION)
        score = slopes @ (power / variance - 1)[..., None]
        score -= (precision * (parameters - prior))[..., None]
        information += np.diag(precision)
        step = np.linalg.solve(information, score)
        length = np.sqrt(np.abs(step * score).sum((1, 2)) / (1 + (share**2).sum(1)))
        step = (step + step[:, self._twins])[..., 0] / 2
        return step / np.maximum(length / LONGEST_STEP, 1)[:, None]

    def _slopes(self, scaled_mu: Array, share: Array) -> Array:
        """Derivatives of the log variance by θ and log ρ: (block, parameter, frequency)."""
        slopes = np.empty((len(share), len(self._psi) + 1, share.shape[1]))
        real, imaginary = scaled_mu.real.copy(), scaled_mu.imag.copy()
        for index, psi in enumerate(self._psi):
            slopes[:, index] = real * psi.real + imaginary * psi.imag
        slopes[:, -1] = share
        return slopes

    def memory(self, blocks: int, itemsize: int) -> int:
        count = len(self.offsets) + 1
        return 8 * (blocks * ((count + 16) * len(self.noise) + 3 * count**2) + 4 * self._psi.size)

    def describe(self) -> dict[str, Any]:
        return {
            "neighbours": [list(offset) for offset in self.offsets],
            "theta": self.typical[:-1].tolist(),
            "rho": math.exp(self.typical[-1]) * self.noise_variance,
            "expected_error": self.error,
        }


def fit_fields(
    blocks: SampleBlocks,
    inverse: LightInverse,
    remaining: RemainingBlur,
    regularisation: Regularisation,
    offsets: Offsets,
) -> BlockFields:
    grid, scene, psf = inverse.grid, inverse.linear.response.scene, inverse.linear.response.psf
    response, blur, noise = (grid.seen(part.astype(float)) for part in remaining)
    typical = _first_estimate(scene, offsets, remaining.noise.shape)
    model = BlockFields(
        grid, offsets, response, blur + 1e-12, noise, typical, regularisation, scene.noise.variance
    )
    pooled = blocks.power.mean(1, dtype=float)[None]
    for _ in range(SAMPLE_STEPS):
        typical = typical + model.step(typical[None], pooled, typical)[0]
    model = replace(model, typical=typical)
    return replace(model, error=_expected_error(model, blocks, scene, psf))


def _field(parameters: Array) -> Field:
    return Field(parameters[..., :-1], np.exp(parameters[..., -1]))


def _first_estimate(scene: SceneModel, offsets: Offsets, shape: tuple[int, ...]) -> Array:
    spectrum = full_grid(scene.power(shape) / scene.noise.variance).ravel()
    spectrum[0] = spectrum[1:].max()
    theta, rho = estimate(spectrum, torus_phases(offsets, shape))
    return np.append(theta / max(theta.sum() / LARGEST_SUM, 1), np.log(rho))


def _expected_error(
    model: BlockFields, blocks: SampleBlocks, scene: SceneModel, psf: Array
) -> float:
    size = model.grid.size
    psi = torus_phases(model.offsets, size)
    blur = full_grid(np.abs(transfer(psf, size))).ravel()
    noise = full_grid(scene.noise.power(size)).ravel() / scene.noise.variance
    chosen = np.arange(0, len(blocks.variance), -(-len(blocks.variance) // ERROR_BLOCKS))
    errors = [
        blocks.variance[some] * model.fields(blocks.power[:, some]).expected_error(psi, blur, noise)
        for some in np.array_split(chosen, -(-len(chosen) // batch_of(model.grid)))
    ]
    return scene.noise.variance * float(np.concatenate(errors).mean())
