"""Reading the width of the blur in one cell of an image, for each shape that it may have."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tilerestore.calibration import families
from tilerestore.calibration.blind import SHARP_PEAK
from tilerestore.calibration.candidate import NARROWING, SCENE_EVIDENCE, SPECIAL
from tilerestore.calibration.families import Family
from tilerestore.core.planes import Array, Sample
from tilerestore.estimation.blur_likelihood import BlurFit, BlurLikelihood, blur_likelihood
from tilerestore.psf.kernel import with_axes
from tilerestore.psf.measures import FWHM_PER_SIGMA, fwhm
from tilerestore.psf.models import Psf

SIGMAS = {2: (0.4, 8.0), 3: (0.4, 6.0)}
"""Pixels: from no blur to the widest that the likelihood's blocks show."""
SCENE_SIGMA = 0.65
"""Pixels. A sharp scene has about this blur of its own, and scenes differ in the total."""
PROBE = 0.3
"""A reading's error is judged by how badly a width fits whose logarithm is this much larger."""
LARGEST_ERROR = 0.1
ROUND_NARROWING = 0.03
"""Taken off the logarithm of a round blur's width, which fibres and smooth areas overstate."""


class BlurShape(NamedTuple):
    """A family of PSFs on a scale that all share: the logarithm of the total width in pixels."""

    family: Family
    sigmas: Array
    """Those of a Gaussian of the same width, where the family's parameters are 0."""
    narrowing: Array | float
    handicap: float = 0.0
    offsets: Sequence[float] = (0.0,)
    """From a first guess, the starts of a fit. A blur with zeros has many local optima."""

    def widths(self, parameters: Array) -> Array:
        return np.log(np.hypot(self.sigmas * np.exp(parameters), SCENE_SIGMA))

    def parameters(self, widths: Array) -> Array:
        least = np.minimum(SIGMAS[2][0], self.sigmas)
        variances = np.maximum(np.exp(2 * widths) - SCENE_SIGMA**2, least**2)
        return np.log(np.sqrt(variances) / self.sigmas)

    def kernel(self, widths: Array) -> Array:
        kernel = self.family.psf(self.parameters(widths) - self.narrowing).kernel
        is_sharp = kernel.max() > SHARP_PEAK
        return with_axes(np.ones((1, 1)), kernel.ndim) if is_sharp else kernel

    def fit(self, likelihood: BlurLikelihood, guesses: Sequence[Array]) -> BlurFit:
        low, high = (np.log(sigma / self.sigmas) for sigma in SIGMAS[len(likelihood.shape)])
        starts = [np.clip(x + offset, low, high) for x in guesses for offset in self.offsets]
        limits = low.tolist(), high.tolist()
        return likelihood.fit(self.family.kernel, np.unique(starts, axis=0).tolist(), limits)


class Reading(NamedTuple):
    widths: Array
    """By shape, and then along z in a stack and across."""
    misfits: Array
    """By shape, with its handicap."""
    errors: Array
    """Of the widths. Infinite where the cell does not show them."""


def likely_shapes(psf: Psf, sample: Sample, *, is_given: bool) -> list[BlurShape]:
    """`psf` is what the whole sample showed. In a plane, a part may be out of focus."""
    shapes = []
    if psf.kernel.ndim == 2 and not is_given:
        shapes = [
            BlurShape(families.GAUSSIAN, np.ones(1), ROUND_NARROWING),
            BlurShape(families.AIRY, np.array([1 / 2.9]), ROUND_NARROWING),
            BlurShape(families.DEFOCUS, np.array([0.5]), 0, 0, np.linspace(-0.5, 0.2, 6).tolist()),
        ]
    is_listed = shapes and re.fullmatch(r"(gaussian|airy|defocus):[\d.]+", psf.description)
    if is_listed or np.count_nonzero(psf.kernel) == 1 or not (whole := blur_likelihood(sample)):
        return shapes
    *deep, down, across = np.array(fwhm(psf.kernel)) / FWHM_PER_SIGMA
    sigmas = np.array([*deep, math.sqrt(down * across)])
    own = BlurShape(families.scaled(psf), sigmas, 0, 2 * SPECIAL, (-0.3, 0, 0.3))
    # The PSF of the whole is narrower than its fit, for caution's sake. So are those of the cells.
    caution = np.maximum(own.fit(whole, [0 * sigmas]).parameters, NARROWING)
    return [*shapes, own._replace(narrowing=caution)]


def read_widths(sample: Sample | None, shapes: Sequence[BlurShape]) -> Reading:
    first, count = shapes[0], shapes[0].family.widths
    unknown = Reading(np.zeros((len(shapes), count)), np.zeros(len(shapes)), np.full(count, np.inf))
    if sample is None or (likelihood := blur_likelihood(sample)) is None:
        return unknown
    fit = first.fit(likelihood, [np.full(count, x) for x in (-0.6, 0, 0.6, 1.2)])
    if (likelihood.noise_misfit - fit.misfit) * likelihood.count < SCENE_EVIDENCE:
        return unknown
    # Fisher's error is useless for a sharp cell, whose width lies at the limit.
    widths = first.widths(fit.parameters)
    wider = (first.family.kernel(first.parameters(widths + x)) for x in PROBE * np.eye(count))
    rises = np.array([likelihood.misfit(kernel) - fit.misfit for kernel in wider])
    errors = PROBE / np.sqrt(2 * likelihood.count * np.maximum(rises, 1e-12))
    fits = [fit, *(shape.fit(likelihood, [shape.parameters(widths)]) for shape in shapes[1:])]
    pairs = list(zip(shapes, fits, strict=True))
    return Reading(
        np.array([shape.widths(found.parameters) for shape, found in pairs]),
        np.array([shape.handicap + found.misfit for shape, found in pairs]),
        np.where(errors < LARGEST_ERROR, errors, np.inf),
    )
