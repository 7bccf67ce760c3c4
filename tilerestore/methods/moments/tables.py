"""Moments of the noise and their estimates (Diaz 2005, sections 4.2 to 4.4).

All are for noise of mean 0 and variance 1. The first `order` standard moments are E[z], E[z²], ...;
the probability-weighted ones are β_r = E[z F(z)^r] for r = 0, 1, ...
"""

import math

import numpy as np

from tilerestore.core.planes import Array

WEIGHTINGS = ("standard", "probability")
DISTRIBUTIONS = ("gaussian", "uniform")


def expected_moments(order: int, weighting: str, distribution: str) -> Array:
    z, mass, rank = _quadrature(distribution)
    if weighting == "standard":
        return np.array([mass @ z**p for p in range(1, order + 1)])
    return np.array([mass @ (z * rank**r) for r in range(order)])


def _quadrature(distribution: str) -> tuple[Array, Array, Array]:
    """Nodes, their probabilities, and the distribution function at them."""
    if distribution == "uniform":
        nodes, weights = np.polynomial.legendre.leggauss(16)
        return math.sqrt(3) * nodes, weights / 2, (nodes + 1) / 2
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    rank = np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in nodes])
    return nodes, weights / weights.sum(), rank


def sample_moments(ascending: Array, order: int, weighting: str) -> Array:
    """Unbiased estimates from sorted values: equations 4.4 and 4.16."""
    count = len(ascending)
    terms, moments = ascending.astype(float), []
    for r in range(order):
        moments.append(terms.mean())
        if weighting == "standard":
            terms *= ascending
        else:
            terms *= (np.arange(count) - r) / max(count - 1 - r, 1)
    return np.array(moments)


def least_residual(moments: Array, ranks: Array) -> Array:
    """The least values with these probability-weighted moments, at ranks from 0 to 1.

    This is Bᵀ(BBᵀ)⁻¹m of equation 4.50 for many pixels, when BBᵀ becomes Hilbert's matrix.
    """
    powers = np.arange(len(moments))
    coefficients = np.linalg.solve(1 / (powers[:, None] + powers + 1), moments)
    return np.polynomial.polynomial.polyval(ranks, coefficients)
