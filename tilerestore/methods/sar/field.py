"""Chellappa's simultaneous autoregressive field, y(s) = Σ θ_r y(s + r) + √ρ w(s), on a torus.

Equation numbers are those of his report TR-984. Parameters may have leading axes, one model each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.methods.sar.neighbours import Offsets

ITERATIONS = 12  # of (2.16), which settles to five digits in about six
RIDGE = 1e-9  # of the variance: a flat or striped picture leaves some of θ undetermined


class Field(NamedTuple):
    theta: Array
    """(..., neighbour)."""
    rho: Array
    """(...)."""

    def eigenvalues(self, psi: Array) -> Array:
        """μ = 1 - θᵀψ (2.10), of shape (..., frequency)."""
        return 1 - self.theta @ psi

    def spectrum(self, psi: Array) -> Array:
        return self.rho[..., None] / np.abs(self.eigenvalues(psi)) ** 2

    def filter(self, psi: Array, blur: Array | float, noise: Array | float) -> Array:
        """The least-squares filter for a noise spectrum (2.11), or a variance (2.12, 2.13)."""
        return self.rho[..., None] * np.conj(blur) / self._denominator(psi, blur, noise)

    def expected_error(self, psi: Array, blur: Array | float, noise: Array | float) -> Array:
        """That filter's mean squared error (2.20), where `psi` covers all frequencies."""
        return self.rho * np.mean(noise / self._denominator(psi, blur, noise), -1)

    def _denominator(self, psi: Array, blur: Array | float, noise: Array | float) -> Array:
        return self.rho[..., None] * np.abs(blur) ** 2 + noise * np.abs(self.eigenvalues(psi)) ** 2


def phases(offsets: Offsets, frequencies: Sequence[Array]) -> Array:
    """ψ = exp(i ω·r), as (neighbour, frequency), on the grid of each axis's frequencies."""
    omega = np.stack(np.meshgrid(*frequencies, indexing="ij")).reshape(len(frequencies), -1)
    return np.exp(1j * (np.array(offsets) @ omega))


def torus_phases(offsets: Offsets, shape: Sequence[int]) -> Array:
    """ψ on the flattened FFT grid of a shape."""
    return phases(offsets, [2 * np.pi * np.fft.fftfreq(n) for n in shape])


def estimate(periodogram: Array, psi: Array) -> Field:
    """The paper's approximate maximum-likelihood estimate, from a clean picture's periodogram.

    Its sums over pixels are sums over frequencies here, and all are divided by their number.
    """
    count = psi.shape[1]
    variance = periodogram.mean()
    u = psi.real @ periodogram / count
    s = ((psi * periodogram) @ psi.conj().T).real / count + RIDGE * variance * np.eye(len(psi))
    v, r = psi.real.mean(1), -(psi @ psi.T).real / count

    def residual(theta: Array) -> Array:  # (2.17)
        return np.maximum(variance - 2 * theta @ u + theta @ s @ theta, RIDGE * variance)

    theta = np.linalg.solve(s, u)
    for _ in range(ITERATIONS):
        rho = residual(theta)
        theta = np.linalg.lstsq(r - s / rho, v - u / rho)[0]  # (2.16)
    return Field(theta, residual(theta))
