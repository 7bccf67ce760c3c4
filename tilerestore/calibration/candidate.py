"""A blur that might explain an image, and how far a fit of it is trusted."""

from typing import NamedTuple

import numpy as np

from tilerestore.calibration.families import Family
from tilerestore.core.planes import Array
from tilerestore.estimation.blur_likelihood import (
    BlurFit,
)

SPECIAL = 0.01
"""By how much a blur of a special shape must lower the misfit."""
NARROWING = 0.02
"""With one standard error, taken off each smooth width: too narrow costs little, too wide much."""
MODEL_ERROR = 0.07
"""Of a smooth width, because scenes differ."""
LARGEST_ERROR = 0.2
"""A width that is less certain than this is not known."""
ABERRATION = {2: 1.0, 3: 0.3}
"""By how much the logarithm of a width may pass that of the optics. A plane may be out of focus."""
NARROWEST = 0.25
"""Pixels. A Gaussian with a smaller sigma does not blur."""
SCENE_EVIDENCE = 200
"""The log likelihood by which a scene must beat pure noise."""


class Candidate(NamedTuple):
    family: Family
    fit: BlurFit
    handicap: float = 0.0
    narrowing: float = NARROWING
    """Taken off the logarithm of each width."""
    error: float = MODEL_ERROR


def cautious(family: Family, fit: BlurFit, narrowing: float = NARROWING) -> Array:
    """The fitted parameters, with each width moved to the narrow side of what is likely."""
    parameters = fit.parameters.copy()
    parameters[: family.widths] -= narrowing + np.minimum(fit.errors[: family.widths], 1)
    return parameters
