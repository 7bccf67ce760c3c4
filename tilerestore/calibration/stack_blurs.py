"""The search for the blur of a stack: a Gaussian, or the cone of a widefield lens."""

import math
from collections.abc import Iterator

import numpy as np

from tilerestore.calibration import families
from tilerestore.calibration.candidate import ABERRATION, LARGEST_ERROR, NARROWEST, Candidate
from tilerestore.calibration.families import Family
from tilerestore.core.planes import Sample
from tilerestore.estimation.blur_likelihood import (
    BlurFit,
    BlurLikelihood,
)
from tilerestore.estimation.ground import find_ground
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.estimation.steepness import widest_sigmas
from tilerestore.psf.measures import FWHM_PER_SIGMA, fwhm
from tilerestore.psf.models import Psf

HAZE = 0.001
"""By how much a cone must lower the misfit. To remove haze that is not there hollows cells."""
STEEPEST = 0.9
"""Of the bound that the steepest fall sets, which noise and a scene's own width both raise."""


def stack_candidates(
    likelihood: BlurLikelihood, sample: Sample, optics: Psf | None
) -> Iterator[Candidate]:
    widest = np.log([6.0, 6.0])
    if optics is not None:
        widest = np.log(np.array(fwhm(optics.kernel)[:2]) / FWHM_PER_SIGMA) + ABERRATION[3]
    starts = np.minimum(np.log([[1.0, 0.7], [2.0, 1.5], [4.0, 3.0]]), widest).tolist()
    fit = likelihood.fit(
        families.GAUSSIAN_3D.kernel, starts, (math.log(NARROWEST), widest.tolist())
    )
    yield Candidate(families.GAUSSIAN_3D, fit)
    if optics is None and min(likelihood.shape) >= 8:
        # The reference lens has sigmas of about 1.7 voxels along z, and 1.25 across.
        cone, start = families.widefield(sample.shape[0]), fit.parameters - np.log([1.7, 1.25])
        limits = (-1.4, 1.2)
        fit = likelihood.fit(cone.kernel, [np.clip(start, *limits)], limits)
        yield Candidate(cone, fit, HAZE)


def sized_by_cone(family: Family, first: BlurFit, likelihood: BlurLikelihood) -> BlurFit:
    """A first fit takes the smoothness of solid cells for blur, which would make them ring."""
    widest = first.parameters
    starts, limits = [widest.tolist(), (widest - 0.6).tolist()], (-2.3, widest.tolist())
    fit = likelihood.loosened().fit(family.kernel, starts, limits)
    # A cone that is too small still removes the haze, so doubt is no reason to do nothing.
    return first._replace(parameters=fit.parameters, errors=np.minimum(fit.errors, LARGEST_ERROR))


def within_steepness(family: Family, fit: BlurFit, sample: Sample) -> BlurFit:
    """No spectrum tells a smooth cell from a Gaussian blur, but the cell's rim does."""
    noise = fit_scene(sample, family.kernel(fit.parameters), None).noise
    *deep, down, across = STEEPEST * widest_sigmas(sample, noise, find_ground(sample, noise).level)
    widest = np.log(np.maximum([*deep, min(down, across)], NARROWEST))
    return fit._replace(parameters=np.minimum(fit.parameters, widest))
