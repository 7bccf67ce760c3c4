"""The search for the blur of a 2-D image: Gaussians, an Airy pattern, a disc and a line."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from tilerestore.calibration import families
from tilerestore.calibration.candidate import (
    NARROWEST,
    NARROWING,
    SPECIAL,
    Candidate,
)
from tilerestore.calibration.families import Family
from tilerestore.core.planes import Array
from tilerestore.estimation.blur_likelihood import (
    POINT_SLOPE,
    BlurFit,
    BlurLikelihood,
)

DOUBT = 0.5
"""It must also gain this share of what it leaves unexplained: an odd scene favours odd blurs."""
FIBRES = 0.05
"""And a tilted Gaussian this much of the scene's own orientation, which imitates it."""
ZEROS_STEP = 0.15
"""Of a width's logarithm. It moves true zeros off their places, and so spoils the fit."""
LONGEST = 0.9
"""Half the logarithm of a tilted Gaussian's axis ratio, 6. Longer ones come of a lone edge."""
ZEROS_ERROR = 0.01
"""Of a disc or a line, whose zeros no scene imitates."""


def plane_candidates(likelihood: BlurLikelihood) -> Iterator[Candidate]:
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
    yield Candidate(families.GAUSSIAN, round_fit, 0, narrowing)
    # An Airy pattern's first zero lies 2.9 times as far out as the sigma of its core.
    airy = fit(families.AIRY, [[max(width + 1, 0.5)]], 1.5, reach / 3)
    yield Candidate(families.AIRY, airy, 0, narrowing)
    if stretch < LONGEST:
        yield Candidate(families.TILTED, tilted, special(tilted) + FIBRES * tilted.orientation)
    radii = np.log(np.geomspace(1.2, reach / 5, 22))[:, None]
    disc = fit(families.DEFOCUS, radii, 1, reach / 4)
    if shows_zeros(families.DEFOCUS, disc) and not _is_of_points(likelihood, disc):
        yield Candidate(families.DEFOCUS, disc, special(disc), 0, ZEROS_ERROR)
    # A line looks like a tilted Gaussian of a twelfth of its square, but for its zeros.
    short = [max(mean + stretch + 1.24, 1.1), math.atan2(*vector[::-1]) / 2]
    line = fit(families.MOTION, [*_cepstral_lines(likelihood.spectrum), short], 2.8, reach / 2)
    if line.misfit < tilted.misfit - SPECIAL / 2 and shows_zeros(families.MOTION, line):
        yield Candidate(families.MOTION, line, special(line), 0, ZEROS_ERROR)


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
