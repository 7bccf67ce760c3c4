"""A PSF from the blurred image itself: the blur under which its spectrum is likeliest."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tilerestore.calibration import families
from tilerestore.calibration.families import Family
from tilerestore.core.planes import Array, Sample
from tilerestore.estimation.blur_likelihood import (
    POINT_SLOPE,
    BlurFit,
    BlurLikelihood,
    blur_likelihood,
)
from tilerestore.estimation.ground import find_ground
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.estimation.steepness import widest_sigmas
from tilerestore.psf.measures import FWHM_PER_SIGMA, fwhm
from tilerestore.psf.models import Psf

SPECIAL = 0.01
"""By how much a blur of a special shape must lower the misfit."""
DOUBT = 0.5
"""It must also gain this share of what it leaves unexplained: an odd scene favours odd blurs."""
FIBRES = 0.05
"""And a tilted Gaussian this much of the scene's own orientation, which imitates it."""
ZEROS_STEP = 0.15
"""Of a width's logarithm. It moves true zeros off their places, and so spoils the fit."""
LONGEST = 0.9
"""Half the logarithm of a tilted Gaussian's axis ratio, 6. Longer ones come of a lone edge."""
NARROWING = 0.02
"""With one standard error, taken off each smooth width: too narrow costs little, too wide much."""
MODEL_ERROR = 0.07
"""Of a smooth width, because scenes differ. Measured on 13 pictures under known blurs."""
ZEROS_ERROR = 0.01
"""Of a disc or a line, whose zeros no scene imitates."""
LARGEST_ERROR = 0.2
"""A width that is less certain than this is not known."""
ABERRATION = {2: 1.0, 3: 0.3}
"""By how much the logarithm of a width may pass that of the optics. A plane may be out of focus."""
STEEPEST = 0.9
"""Of the bound that the steepest fall sets. Even on lone points it lies a tenth above the truth."""
NARROWEST = 0.25
"""Pixels. A Gaussian with a smaller sigma does not blur."""
HAZE = 0.001
"""By how much a cone must lower the misfit. To remove haze that is not there hollows cells."""
CONE_NARROWING, CONE_ERROR = 0.12, 0.2
"""A cone's size is less certain than its angle. Measured on 15 simulated widefield stacks."""
SCENE_EVIDENCE = 200
"""The log likelihood by which a scene must beat pure noise."""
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


class _Candidate(NamedTuple):
    family: Family
    fit: BlurFit
    handicap: float = 0.0
    narrowing: float = NARROWING
    """Taken off the logarithm of each width."""
    error: float = MODEL_ERROR


def estimate_blur(sample: Sample, optics: Psf | None = None) -> Estimate:
    """`optics` is the PSF that the instrument should have, which is preferred to other shapes."""
    ndim = len(sample.shape)
    likelihood = blur_likelihood(sample)
    if likelihood is None:
        return no_blur(ndim, TOO_LITTLE)
    found = list(_planes(likelihood) if ndim == 2 else _stacks(likelihood, sample, optics))
    if optics is not None:
        family = families.scaled(optics)
        fit = likelihood.fit(family.kernel, [[0.0] * family.widths], (-1, ABERRATION[ndim]))
        found.append(_Candidate(family, fit, -SPECIAL))
    price = likelihood.price
    best = min(found, key=lambda c: c.fit.misfit + c.handicap + price * len(c.fit.parameters))
    if (likelihood.noise_misfit - best.fit.misfit) * likelihood.count < SCENE_EVIDENCE:
        return no_blur(ndim, TOO_LITTLE)
    if best.family.has_cone:
        fit = sized_by_cone(best.family, best.fit, likelihood)
        best = best._replace(fit=fit, narrowing=CONE_NARROWING, error=CONE_ERROR)
    elif best.family is families.GAUSSIAN_3D:
        best = best._replace(fit=_within_steepness(best.family, best.fit, sample))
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


def cautious(family: Family, fit: BlurFit, narrowing: float = NARROWING) -> Array:
    """The fitted parameters, with each width moved to the narrow side of what is likely."""
    parameters = fit.parameters.copy()
    parameters[: family.widths] -= narrowing + np.minimum(fit.errors[: family.widths], 1)
    return parameters


def sized_by_cone(family: Family, first: BlurFit, likelihood: BlurLikelihood) -> BlurFit:
    """A first fit takes the smoothness of solid cells for blur, which would make them ring."""
    widest = first.parameters
    starts, limits = [widest.tolist(), (widest - 0.6).tolist()], (-2.3, widest.tolist())
    fit = likelihood.loosened().fit(family.kernel, starts, limits)
    # A cone that is too small still removes the haze, so doubt is no reason to do nothing.
    return first._replace(parameters=fit.parameters, errors=np.minimum(fit.errors, LARGEST_ERROR))


def _within_steepness(family: Family, fit: BlurFit, sample: Sample) -> BlurFit:
    """No spectrum tells a smooth cell from a Gaussian blur, but the cell's rim does."""
    noise = fit_scene(sample, family.kernel(fit.parameters), None).noise
    *deep, down, across = STEEPEST * widest_sigmas(sample, noise, find_ground(sample, noise).level)
    widest = np.log(np.maximum([*deep, min(down, across)], NARROWEST))
    return fit._replace(parameters=np.minimum(fit.parameters, widest))


def gaussians(likelihood: BlurLikelihood) -> tuple[BlurFit, BlurFit]:
    """The round and the tilted Gaussian that suit a plane best."""
    low, high = math.log(NARROWEST), math.log(min(likelihood.shape) / 8)
    starts = np.log([[0.5], [1.0], [2.0], [4.0]]).tolist()
    round_fit = likelihood.fit(families.GAUSSIAN.kernel, starts, (low, high))
    start, limits = [*round_fit.parameters, 0, 0], ([low, -1, -1], [high, 1, 1])
    return round_fit, likelihood.fit(families.TILTED.kernel, [start], limits)


def to_sharpest_direction(round_fit: BlurFit, tilted: BlurFit) -> float:
    """What to take off the logarithm of a round blur's width.

    A scene of fibres or stripes looks more blurred along them, so a round blur is as wide as the
    sharpest direction shows.
    """
    mean, *vector = tilted.parameters
    return float(max(NARROWING, round_fit.parameters[0] - mean + math.hypot(*vector)))


def _planes(likelihood: BlurLikelihood) -> Iterator[_Candidate]:
    def fit(family: Family, starts: Array | list[list[float]], low: float, high: float) -> BlurFit:
        others = [9.0 if family is families.MOTION else 1.0] * (len(starts[0]) - 1)
        limits = [math.log(low), *np.negative(others)], [math.log(high), *others]
        return likelihood.fit(family.kernel, list(starts), limits)

    def special(found: BlurFit) -> float:
        return SPECIAL + DOUBT * max(found.misfit - likelihood.chance_misfit, 0)

    def shows_zeros(family: Family, found: BlurFit) -> bool:
        """A disc or a line also steepens the spectrum, as a smooth scene or one edge does."""
        if found.misfit + special(found) > round_fit.misfit:
            return False
        step = ZEROS_STEP * np.eye(len(found.parameters))[0]
        beside = (likelihood.misfit(family.kernel(found.parameters + s)) for s in (step, -step))
        return all(misfit > found.misfit + special(found) for misfit in beside)

    reach = min(likelihood.shape)
    round_fit, tilted = gaussians(likelihood)
    (width,), (mean, *vector) = round_fit.parameters, tilted.parameters
    stretch, narrowing = math.hypot(*vector), to_sharpest_direction(round_fit, tilted)
    yield _Candidate(families.GAUSSIAN, round_fit, 0, narrowing)
    # An Airy pattern's first zero lies 2.9 times as far out as the sigma of its core.
    airy = fit(families.AIRY, [[max(width + 1, 0.5)]], 1.5, reach / 3)
    yield _Candidate(families.AIRY, airy, 0, narrowing)
    if stretch < LONGEST:
        yield _Candidate(families.TILTED, tilted, special(tilted) + FIBRES * tilted.orientation)
    radii = np.log(np.geomspace(1.2, reach / 5, 22))[:, None]
    disc = fit(families.DEFOCUS, radii, 1, reach / 4)
    if shows_zeros(families.DEFOCUS, disc) and not _is_of_points(likelihood, disc):
        yield _Candidate(families.DEFOCUS, disc, special(disc), 0, ZEROS_ERROR)
    # A line looks like a tilted Gaussian of a twelfth of its square, but for its zeros.
    short = [max(mean + stretch + 1.24, 1.1), math.atan2(*vector[::-1]) / 2]
    line = fit(families.MOTION, [*_cepstral_lines(likelihood.spectrum), short], 2.8, reach / 2)
    if line.misfit < tilted.misfit - SPECIAL / 2 and shows_zeros(families.MOTION, line):
        yield _Candidate(families.MOTION, line, special(line), 0, ZEROS_ERROR)


def _is_of_points(likelihood: BlurLikelihood, disc: BlurFit) -> bool:
    """Points out of focus cannot be told from round cells or beads in focus."""
    kernel = families.DEFOCUS.kernel(disc.parameters)
    return likelihood.allowing_points().loosened().fit(lambda _: kernel, [[]]).slope < POINT_SLOPE


def _cepstral_lines(spectrum: Array, count: int = 3) -> list[list[float]]:
    """Motion leaves evenly spaced zeros, and so a pit in the cepstrum at its length and angle."""
    cepstrum = np.fft.irfft2(np.log(spectrum))
    y, x = np.broadcast_arrays(*np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in cepstrum.shape)))
    around = [np.roll(cepstrum, s, (0, 1)) for s in itertools.product((-1, 0, 1), repeat=2)]
    pits = np.flatnonzero((cepstrum == np.min(around, 0)) & (y >= 0) & (np.hypot(y, x) > 2.5))
    deepest = pits[np.argsort(cepstrum.flat[pits])[:count]]
    places = zip(y.flat[deepest], x.flat[deepest], strict=True)
    return [[math.log(math.hypot(down, right)), math.atan2(-down, right)] for down, right in places]


def _stacks(likelihood: BlurLikelihood, sample: Sample, optics: Psf | None) -> Iterator[_Candidate]:
    widest = np.log([6.0, 6.0])
    if optics is not None:
        widest = np.log(np.array(fwhm(optics.kernel)[:2]) / FWHM_PER_SIGMA) + ABERRATION[3]
    starts = np.minimum(np.log([[1.0, 0.7], [2.0, 1.5], [4.0, 3.0]]), widest).tolist()
    fit = likelihood.fit(
        families.GAUSSIAN_3D.kernel, starts, (math.log(NARROWEST), widest.tolist())
    )
    yield _Candidate(families.GAUSSIAN_3D, fit)
    if optics is None and min(likelihood.shape) >= 8:
        # The reference lens has sigmas of about 1.7 voxels along z, and 1.25 across.
        cone, start = families.widefield(sample.shape[0]), fit.parameters - np.log([1.7, 1.25])
        limits = (-1.4, 1.2)
        fit = likelihood.fit(cone.kernel, [np.clip(start, *limits)], limits)
        yield _Candidate(cone, fit, HAZE)
