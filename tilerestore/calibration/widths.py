"""Testing a given PSF against the image, and fitting its widths."""

import itertools

import numpy as np

from tilerestore.calibration import families
from tilerestore.calibration.candidate import (
    LARGEST_ERROR,
    MODEL_ERROR,
    NARROWING,
    SCENE_EVIDENCE,
    cautious,
)
from tilerestore.calibration.plane_blurs import gaussians, to_sharpest_direction
from tilerestore.calibration.stack_blurs import sized_by_cone
from tilerestore.core.planes import Array, Sample
from tilerestore.estimation.blur_likelihood import (
    POINT_SLOPE,
    SHARP_SIGMA,
    BlurLikelihood,
    blur_likelihood,
)
from tilerestore.psf.cone import is_cone
from tilerestore.psf.kernel import offsets, project
from tilerestore.psf.models import Psf

EVIDENCE = 0.004
"""By how much other widths must lower the misfit."""
TOLERANCE, SHARPER = 0.04, 0.4
"""A true PSF can be this share wider than its fit, and a scene this many pixels sharper."""
AXIAL_TOLERANCE = 3 * MODEL_ERROR
"""Along z a stack is short, and its scene is no better known than its voxels' shape."""
ELONGATED = 0.03
"""A tilted blur that lowers the misfit by this much shows that the image's is not round."""
FEWEST_PLANES = 8
"""Fewer say nothing of the blur along z."""
NARROWEST, WIDEST = -2.3, 1.1
"""Logarithms of the factors that are tried."""


def fit_widths(sample: Sample, given: Psf, *, widen: bool) -> Psf | None:
    """The PSF at the widths that the image shows. None if it gives no reason to change them."""
    likelihood = blur_likelihood(sample)
    if likelihood is None or np.count_nonzero(given.kernel) == 1:
        return None
    family = families.scaled(given)
    starts = list(itertools.product((0, -0.7), repeat=family.widths))
    free = np.array([likelihood.shape[0] >= FEWEST_PLANES, True][-family.widths :])
    starts = np.unique(free * np.array(starts), axis=0).tolist()
    limits = (NARROWEST * free).tolist(), (WIDEST * free).tolist()
    fit = likelihood.fit(family.kernel, starts, limits)
    of_points = likelihood.allowing_points().fit(family.kernel, [fit.parameters.tolist()], limits)
    if of_points.slope < POINT_SLOPE:
        # The points may be small cells, so they can clear a PSF but are no reason to widen it.
        widths = np.minimum(of_points.parameters, np.maximum(fit.parameters, 0))
        fit, likelihood = of_points._replace(parameters=widths), likelihood.allowing_points()
    if (likelihood.noise_misfit - fit.misfit) * likelihood.count < SCENE_EVIDENCE:
        return None
    if family.has_cone and widen:
        fit = sized_by_cone(family, fit, likelihood)
    factors = np.exp(fit.parameters)
    sigmas = _core_sigmas(given.kernel)[: family.widths]
    tolerance = np.array([AXIAL_TOLERANCE, TOLERANCE][-family.widths :])
    sharper = SHARP_SIGMA * (1 + TOLERANCE) if fit.slope < POINT_SLOPE else SHARPER
    changed = sigmas > np.hypot((1 + tolerance) * factors * sigmas, sharper)
    if widen:
        changed |= (factors > 1 + tolerance) & (fit.errors < LARGEST_ERROR)
    if not changed.any():
        return None
    gained = likelihood.misfit(family.kernel(0 * factors)) - fit.misfit
    # A few objects' haze misleads the fit, and a cone that is half again too wide does little harm.
    evidence = likelihood.chance_misfit if is_cone(given.kernel) and not widen else 0
    if gained < max(evidence, EVIDENCE) + likelihood.price:
        return None
    narrowing = _narrowing(given.kernel, likelihood)
    return family.psf(np.where(changed, cautious(family, fit, narrowing), 0))


def _narrowing(kernel: Array, likelihood: BlurLikelihood) -> float:
    """A round PSF for an elongated blur is only as wide as that blur's sharpest direction."""
    if kernel.shape == (len(kernel),) * 2 and np.allclose(kernel, np.rot90(kernel)):
        round_fit, tilted = gaussians(likelihood)
        if round_fit.misfit - tilted.misfit > ELONGATED:
            return to_sharpest_direction(round_fit, tilted)
    return NARROWING


def _core_sigmas(kernel: Array) -> Array:
    """The PSF's width along z, if it has that axis, and across. Squaring it drops its skirt."""
    squares = kernel**2 / np.sum(kernel**2)
    variances = []
    for axis, side in enumerate(kernel.shape):
        profile, places = project(squares, axis), offsets(side // 2)
        variances.append(2 * (profile @ places**2 - (profile @ places) ** 2))
    return np.sqrt(np.append(variances[:-2], np.mean(variances[-2:])))
