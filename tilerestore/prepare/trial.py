"""Trying a restorer on a small part of the sample, before any tile is restored."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tilerestore.core.planes import Array, Patch, Sample
from tilerestore.core.restorer import Restorer
from tilerestore.errors import warn
from tilerestore.estimation.plausibility import plausible_share
from tilerestore.methods.iterative.base import trial_windows
from tilerestore.psf.models import Psf

SHAPES = {2: (256, 256), 3: (16, 64, 64)}
PATCHES = {2: 2, 3: 1}
LOST_LIGHT = 0.01
LOST_DETAIL = 0.4
"""Of the result's standard deviation. Rounding that errs by more leaves a few grey levels."""


@dataclass(frozen=True)
class Trial:
    inputs: list[Patch]
    results: list[Array]

    @classmethod
    def of(cls, restorer: Restorer, sample: Sample) -> "Trial":
        ndim = len(sample.shape)
        pieces = [
            Patch(pixels[window], None if valid is None or valid[window].all() else valid[window])
            for pixels, valid in sample.patches
            for window in trial_windows(pixels.shape, SHAPES[ndim])
        ]
        pieces = sorted((p for p in pieces if p.measured.size), key=_contrast, reverse=True)
        # The piece with most contrast, and an ordinary one.
        inputs = pieces[:: -(-len(pieces) // PATCHES[ndim])]
        return cls(inputs, [restorer.apply(*patch) for patch in inputs])

    def plausible_share(self) -> float:
        return plausible_share(self.inputs, self.results)

    def scaled(self, share: float) -> "Trial":
        if share == 1:
            return self
        pairs = zip(self.inputs, self.results, strict=True)
        return Trial(
            self.inputs, [p.pixels + share * np.nan_to_num(r - p.pixels) for p, r in pairs]
        )

    def warn_of_losses(self, dtype: np.dtype[Any]) -> None:
        """Say if an integer type would clip or round away a noticeable share of the light."""
        if dtype.kind == "f":
            return
        pairs = zip(self.inputs, self.results, strict=True)
        values = np.concatenate([Patch(r, p.valid).measured.ravel() for p, r in pairs]).astype(
            float
        )
        limits, total = np.iinfo(dtype), np.abs(values).sum()
        if not 0 < total < math.inf:
            return
        rounding = np.rint(values) - values
        losses = {
            f"lies below {limits.min}": np.maximum(limits.min - values, 0).sum(),
            f"lies above {limits.max}": np.maximum(values - limits.max, 0).sum(),
            "would be rounded away": abs(rounding.sum()),
        }
        how = max(losses, key=losses.__getitem__)
        if losses[how] > LOST_LIGHT * total:
            warn(
                f"About {losses[how] / total:.0%} of the restored light {how} in {dtype}. Use"
                " --dtype float32 to keep it."
            )
        elif rounding.std() > LOST_DETAIL * values.std():
            warn(
                f"Most of the restored detail is finer than a step of {dtype}. Use --dtype float32."
            )


class Fitted(NamedTuple):
    """A method as it was fitted and tried."""

    restorer: Restorer
    trial: Trial
    psf: Psf
    """The one that was used."""
    notes: list[str]
    share: float
    """Of the restorer's change to the input, the part that is plausible."""
    grid: dict[str, Any] | None = None
    """For the report of a blur that changes: the nodes, and the FWHM that was used at each."""


def _contrast(patch: Patch) -> float:
    return patch.measured.size * float(patch.measured.var(dtype=float))
