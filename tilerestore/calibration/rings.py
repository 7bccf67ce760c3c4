"""A round PSF as a sum of soft rings, fitted to the profile across an edge.

That profile is the integral of the line spread function (Davarian 6-97 to 6-100), which is the
PSF's projection. Differentiating it and undoing the projection would both amplify its noise;
fitting it by rings, whose edge profiles are known, does neither.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from tilerestore.psf.kernel import Floats, offsets

PIXEL_VARIANCE = 1 / 12
"""The variance of a pixel's own square, in any direction. Even a sharp picture has this blur."""

# In FWHM of the line spread function. Every pairing is tried.
SPACINGS = (0.1, 0.16, 0.25, 0.4)
REACHES = (1, 1.5, 2.2, 3.3, 5, 8)
GAUSSIANS = (0.3, 0.33, 0.36, 0.39, 0.42, 0.45, 0.5)
"""Rings of no radius, so that a Gaussian PSF takes few terms."""
FINEST = 0.8
"""Pixels between rings. Closer ones would fit detail that a kernel cannot hold."""
MODEL_ERROR = 1e-3
"""The least error, as a share of the edge's height. No real edge is more even than this."""
SIGNED_COST = 2
"""The factor by which negative rings must cut the misfit."""
FLAT_SHARE = 0.25
"""The share of the profile on each side that only sets the plateau's level."""
ANGLES = np.cos(np.pi * (np.arange(24) + 0.5) / 24)


@dataclass(frozen=True, eq=False)
class Rings:
    radii: Floats
    sigmas: Floats
    weights: Floats
    """They add up to the height of the edge."""

    def edge(self, distance: Floats) -> Floats:
        return _edges(distance, self.radii, self.sigmas) @ self.weights

    def mtf(self, frequencies: Floats) -> Floats:
        """The MTF of the whole camera, pixels included, at frequencies in cycles per pixel."""
        omega = 2 * np.pi * frequencies[:, None]
        softness = np.exp(-(self.sigmas**2 + PIXEL_VARIANCE) * omega**2 / 2)
        return np.abs(
            (special.j0(self.radii * omega) * softness) @ self.weights / self.weights.sum()
        )

    def kernel(self) -> Floats:
        side = offsets(math.ceil(np.max(self.radii + 4.5 * self.sigmas)))
        r = np.hypot(side[:, None], side)
        kernel = np.zeros(r.shape)
        for radius, sigma, weight in zip(self.radii, self.sigmas, self.weights, strict=True):
            ring = np.exp(-(((r - radius) / sigma) ** 2) / 2) * special.i0e(r * radius / sigma**2)
            kernel += weight * ring / ring.sum()
        return kernel


def fit_rings(distance: Floats, level: Floats, error: Floats, width: float) -> Rings:
    """The simplest rings that explain a rising profile, by Schwarz's criterion.

    `level` has the standard `error`. Rings are negative only where the profile demands it, as
    that of a sharpened picture does.
    """
    room = (1 - FLAT_SHARE) * min(-distance.min(), distance.max())
    reaches = sorted({min(reach * width, room) for reach in REACHES})
    penalty = math.log(len(distance))
    error = np.hypot(error, MODEL_ERROR)
    shading = np.linalg.qr(np.column_stack([1 / error, distance / error]))[0]

    def whitened(columns: Floats) -> Floats:
        scaled = columns / error[:, None]
        return scaled - shading @ (shading.T @ scaled)

    target = whitened(level[:, None])[:, 0]
    fits = []
    for spacing in SPACINGS:
        radii, sigmas = _layout(width, spacing, reaches[-1])
        columns = whitened(_edges(distance, radii, sigmas))
        for reach, signed in itertools.product([0, *reaches], (False, True)):
            chosen = radii <= reach
            weights = _solve(columns[:, chosen], target, signed)
            misfit = np.sum((columns[:, chosen] @ weights - target) ** 2)
            used = weights != 0
            rings = Rings(radii[chosen][used], sigmas[chosen][used], weights[used])
            # A ring with no weight still counts as half a degree of freedom.
            freedoms = used.sum() + chosen.sum() / 2
            fits.append((misfit * (SIGNED_COST if signed else 1), freedoms * (1 + signed), rings))
    # Errors that the model cannot have, such as an uneven edge, must not justify more rings.
    scale = max(1, min(misfit for misfit, _, _ in fits) / len(distance))
    return min(fits, key=lambda fit: fit[0] / scale + penalty * fit[1])[2]


def _solve(columns: Floats, target: Floats, signed: bool) -> Floats:
    if signed:
        return np.linalg.lstsq(columns, target, rcond=1e-4)[0].astype(float)
    return optimize.nnls(columns, target, maxiter=100 * columns.shape[1])[0]


def _layout(width: float, spacing: float, reach: float) -> tuple[Floats, Floats]:
    """Rings that grow softer away from the centre, where a PSF is faint and smooth."""
    radii, sigmas = [0.0] * len(GAUSSIANS), [share * width for share in GAUSSIANS]
    if width < 2 * FINEST:
        sigmas[:2] = 0.05 * width, 0.2 * width
    radius = 0.0
    while radius <= reach:
        step = max(spacing * max(width, radius), FINEST)
        radii.append(radius)
        sigmas.append(0.75 * step)
        radius += step
    return np.array(radii), np.array(sigmas)


def _edges(distance: Floats, radii: Floats, sigmas: Floats) -> Floats:
    """Each ring's picture of a unit step, with shape (distances, rings)."""
    seen = np.sqrt(sigmas**2 + PIXEL_VARIANCE)[:, None]
    return special.ndtr((distance[:, None, None] - radii[:, None] * ANGLES) / seen).mean(axis=2)
