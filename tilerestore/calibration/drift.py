"""How the blur changes across an image, read from the image itself.

Each cell shows by what factor its blur is wider than the channel's. The factors are smoothed, so
that a cell with little structure follows its neighbours. Cells of about the same width are then
pooled, and each pool's PSF is found as a whole image's is, in shape and in size.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tilerestore.calibration import families
from tilerestore.calibration.blind import LARGEST_ERROR, SCENE_EVIDENCE
from tilerestore.calibration.kriging import krige
from tilerestore.core.planes import Array, Sample
from tilerestore.core.windows import Shape
from tilerestore.estimation.blur_likelihood import blur_likelihood
from tilerestore.psf.lattice import Lattice
from tilerestore.psf.measures import fwhm
from tilerestore.psf.models import Psf

SCATTER = 0.04
"""Of the logarithm of a width, between the cells of one scene under one blur."""
FWHM_RANGE = {2: (1.15, 19.0), 3: (1.15, 14.0)}
"""Pixels: from no blur to the widest that the likelihood's blocks show."""
PROBE = 0.3
"""A reading's error is judged by how badly a width fits that is this much larger."""
POOL = 0.25
"""The span of the logarithms of the widths in one pool."""
REAL_CHANGE, CHANGE_EVIDENCE = 0.2, 5.0
"""The span, and the log likelihood, from which a change is more than scenes can feign."""
COARSENING = 0.03
"""By how much fewer nodes may miss the logarithm of a width."""


class Reading(NamedTuple):
    """The logarithm of a factor and its standard error: along z in a stack, and across."""

    factors: Array
    errors: Array


class WidthGauge:
    """Reads how much wider than one PSF the blur of a sample is."""

    def __init__(self, psf: Psf) -> None:
        ndim = psf.kernel.ndim
        if np.count_nonzero(psf.kernel) == 1:
            psf = (families.GAUSSIAN if ndim == 2 else families.GAUSSIAN_3D).psf(np.zeros(ndim - 1))
        *deep, down, across = fwhm(psf.kernel)
        widths = np.array([*deep, max(down, across)])
        self._family = families.scaled(psf)
        low, high = (np.log(limit / widths) for limit in FWHM_RANGE[ndim])
        self._limits = np.minimum(low, 0), np.maximum(high, 0)

    def read(self, sample: Sample | None) -> Reading:
        family, (low, high) = self._family, self._limits
        unknown = Reading(np.zeros(family.widths), np.full(family.widths, np.inf))
        if sample is None or (likelihood := blur_likelihood(sample)) is None:
            return unknown
        starts = np.unique([np.clip(x, low, high) for x in (-0.6, 0, 0.6)], axis=0).tolist()
        fit = likelihood.fit(family.kernel, starts, (low.tolist(), high.tolist()))
        if (likelihood.noise_misfit - fit.misfit) * likelihood.count < SCENE_EVIDENCE:
            return unknown
        # Fisher's error is useless for a sharp cell, whose width lies at the limit.
        wider = fit.parameters + PROBE * np.eye(family.widths)
        rises = np.array([likelihood.misfit(family.kernel(x)) - fit.misfit for x in wider])
        errors = PROBE / np.sqrt(2 * likelihood.count * np.maximum(rises, 1e-12))
        return Reading(fit.parameters, np.where(errors < LARGEST_ERROR, errors, np.inf))


class Drift(NamedTuple):
    lattice: Lattice
    factors: Array
    """Logarithms, by node and then as in a `Reading`."""
    is_measured: Array
    is_real: bool

    @classmethod
    def of(cls, lattice: Lattice, readings: Sequence[Reading]) -> "Drift":
        """From a reading at each node, in C order."""
        both = np.array(readings).reshape(*lattice.shape, 2, -1)
        factors, is_real = [], False
        for values, errors in both.transpose(-1, -2, *range(both.ndim - 2)):
            known, errors = np.isfinite(errors), np.hypot(errors, SCATTER)
            if not known.any():
                factors.append(values)
                continue
            mean, error, evidence = krige(values, errors)
            is_real |= evidence > CHANGE_EVIDENCE and np.ptp(mean[known]) > REAL_CHANGE
            # Doubt makes a node narrower, and none is much wider than its own cell shows.
            factors.append(np.minimum(mean - np.maximum(error - SCATTER, 0), values + errors))
        return cls(lattice, np.stack(factors, -1), np.isfinite(both[..., 1, -1]), bool(is_real))

    def coarsest(self) -> Lattice:
        """The fewest evenly spaced nodes that still describe the factors."""
        own = self.lattice
        counts = itertools.product(*(range(1, n + 1) for n in own.shape))
        for shape in sorted(counts, key=math.prod):
            spans = zip(own.nodes, shape, strict=True)
            nodes = (np.linspace(at[0], at[-1], n) if n > 1 else [np.mean(at)] for at, n in spans)
            lattice = Lattice(tuple(tuple(map(float, along)) for along in nodes), own.periods)
            again = lattice.interpolate(own.interpolate(self.factors, lattice.nodes), own.nodes)
            if np.all(np.abs(again - self.factors)[self.is_measured] <= COARSENING):
                return lattice
        return own

    def pools(self) -> list[list[Shape]]:
        """The measured nodes, in groups of about one width."""
        widths = self.factors.mean(-1)
        low, span = widths[self.is_measured].min(), np.ptp(widths[self.is_measured]) + 1e-9
        ranks = np.floor((widths - low) / span * math.ceil(span / POOL))
        return [
            list(map(tuple, np.argwhere(self.is_measured & (ranks == rank)).tolist()))
            for rank in np.unique(ranks[self.is_measured])
        ]


class Anchor(NamedTuple):
    """A pool's PSF, and the factors that the gauge reads on that pool."""

    psf: Psf
    factors: Array


def kernels_between(anchors: Sequence[Anchor], factors: Array) -> list[Array]:
    """For each row of factors, the nearest anchor's PSF at that width."""
    scalers = [_scaler(anchor.psf) for anchor in anchors]
    kernels = []
    for row in factors:
        nearest = int(np.argmin([np.linalg.norm(row - anchor.factors) for anchor in anchors]))
        kernels.append(scalers[nearest](row - anchors[nearest].factors))
    return kernels


def _scaler(psf: Psf) -> Callable[[Array], Array]:
    if np.count_nonzero(psf.kernel) == 1:
        return lambda _: psf.kernel
    family = families.scaled(psf)
    return lambda factors: family.psf(factors).kernel
