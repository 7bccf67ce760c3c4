"""A PSF from the blurred image itself: the blur under which its spectrum is likeliest."""

import math
from typing import NamedTuple

import numpy as np

from tilerestore.calibration import families
from tilerestore.calibration.candidate import (
    ABERRATION,
    LARGEST_ERROR,
    SCENE_EVIDENCE,
    SPECIAL,
    Candidate,
    cautious,
)
from tilerestore.calibration.plane_blurs import plane_candidates
from tilerestore.calibration.stack_blurs import sized_by_cone, stack_candidates, within_steepness
from tilerestore.core.planes import Sample
from tilerestore.estimation.blur_likelihood import (
    blur_likelihood,
)
from tilerestore.psf.models import Psf

CONE_NARROWING, CONE_ERROR = 0.12, 0.2
"""A cone's size is less certain than its angle."""
SHARP_PEAK = 0.8
"""A PSF that keeps this share of a point's light in its pixel is not worth undoing."""
TOO_LITTLE = "The image has too little structure to show its blur, so it is only denoised."
SHARP = "The image is already sharp, so it is only denoised."


class Estimate(NamedTuple):
    psf: Psf
    remark: str
    """A sentence for the user."""
    uncertainty: float | None = None
    """The standard error of the width, as a share of it. None if it was not measured."""


def estimate_blur(sample: Sample, optics: Psf | None = None) -> Estimate:
    """`optics` is the PSF that the instrument should have, which is preferred to other shapes."""
    ndim = len(sample.shape)
    likelihood = blur_likelihood(sample)
    if likelihood is None:
        return no_blur(ndim, TOO_LITTLE)
    found = list(
        plane_candidates(likelihood) if ndim == 2 else stack_candidates(likelihood, sample, optics)
    )
    if optics is not None:
        family = families.scaled(optics)
        fit = likelihood.fit(family.kernel, [[0.0] * family.widths], (-1, ABERRATION[ndim]))
        found.append(Candidate(family, fit, -SPECIAL))
    price = likelihood.price
    best = min(found, key=lambda c: c.fit.misfit + c.handicap + price * len(c.fit.parameters))
    if (likelihood.noise_misfit - best.fit.misfit) * likelihood.count < SCENE_EVIDENCE:
        return no_blur(ndim, TOO_LITTLE)
    if best.family.has_cone:
        fit = sized_by_cone(best.family, best.fit, likelihood)
        best = best._replace(fit=fit, narrowing=CONE_NARROWING, error=CONE_ERROR)
    elif best.family is families.GAUSSIAN_3D:
        best = best._replace(fit=within_steepness(best.family, best.fit, sample))
    parameters = best.fit.parameters.copy()
    parameters[: best.family.widths] -= best.narrowing
    if best.family.kernel(parameters).max() > SHARP_PEAK:
        return no_blur(ndim, SHARP)
    if (error := best.fit.errors[best.family.widths - 1]) > LARGEST_ERROR:
        return no_blur(ndim, TOO_LITTLE)
    psf = best.family.psf(cautious(best.family, best.fit, best.narrowing))
    uncertainty = math.hypot(error, best.error)
    start = ", starting from its optics" if best.handicap < 0 else ""
    remark = f"The PSF was estimated from the image{start}, to about {uncertainty:.0%} in width."
    if best.family.has_cone and optics is None:
        remark += " Its lens and voxels are stand-ins that give this shape, not the microscope's."
    return Estimate(psf, remark, uncertainty)


def no_blur(ndim: int, remark: str) -> Estimate:
    return Estimate(Psf(families.with_axes(np.ones((1, 1)), ndim), "delta"), remark)
