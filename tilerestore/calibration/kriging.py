"""A smooth field from uncertain readings at nodes, by a Gaussian process (Rasmussen and Williams,
2006, sections 2.2 and 5.4). Its height and its length are those that make the readings likeliest.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape

HEIGHTS = (0.03, 0.06, 0.12, 0.25, 0.5)
"""Standard deviations of the field, which is a logarithm."""
LENGTHS = (1, 2, 4, 8)
"""In nodes."""
UNKNOWN_MEAN = 4.0
"""The prior variance of the field's mean."""


class Kriged(NamedTuple):
    mean: Array
    error: Array
    evidence: float
    """The log likelihood by which a field that changes beats a constant one."""


def krige(readings: Array, errors: Array, shape: Shape) -> Kriged:
    """The nodes of a lattice are in C order. One without a reading has an infinite error."""
    known = np.isfinite(errors)
    values, noise = readings[known], np.diag(errors[known] ** 2)
    nodes = np.argwhere(np.ones(shape))
    distances = np.linalg.norm(nodes[:, None] - nodes[known], axis=-1)

    def covariance(height: float, length: float) -> Array:
        scaled = math.sqrt(3) * distances / length  # Matérn's function of order 3/2
        return UNKNOWN_MEAN + height**2 * (1 + scaled) * np.exp(-scaled)

    def likelihood(height: float, length: float) -> float:
        total = covariance(height, length)[known] + noise
        return -float(values @ np.linalg.solve(total, values) + np.linalg.slogdet(total)[1]) / 2

    tried = {pair: likelihood(*pair) for pair in [(0, 1), *itertools.product(HEIGHTS, LENGTHS)]}
    best = max(tried, key=tried.__getitem__)
    between = covariance(*best)
    gains = np.linalg.solve(between[known] + noise, between.T).T
    variances = UNKNOWN_MEAN + best[0] ** 2 - np.sum(gains * between, 1)
    mean, error = gains @ values, np.sqrt(np.maximum(variances, 0))
    return Kriged(mean, error, tried[best] - tried[0, 1])
