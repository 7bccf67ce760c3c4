"""A channel's flaws: found once on its sample, then repaired in any window of it."""

import dataclasses
import itertools
import operator
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Patch, Sample, working_dtype
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape
from tilerestore.estimation.flaws.ceiling import varying_ceiling
from tilerestore.estimation.flaws.empty import empty_pixels, fill_values
from tilerestore.estimation.flaws.spikes import SpikeTest, fit_spike_test, sharpness_under
from tilerestore.estimation.flaws.stripes import Stripes, find_stripes
from tilerestore.estimation.survey import once_per_sample, survey

STRIPE_NAMES = {-1: "columns", -2: "rows", -3: "planes"}


@dataclass(frozen=True, eq=False)
class Flaws(Stored):
    """How to repair each kind of flaw. A kind that is None or empty is left alone."""

    fill: tuple[float, ...] | None = None
    """The values of empty areas, besides absurd ones."""
    spikes: SpikeTest | None = None
    ceiling: float | None = None
    """Pixels above this level may be saturated, and are treated as if they all were."""
    stripes: tuple[Stripes, ...] = ()

    def only(self, kinds: Collection[str]) -> "Flaws":
        return Flaws(
            self.fill if "empty" in kinds else None,
            self.spikes if "hot" in kinds else None,
            self.ceiling if "saturated" in kinds else None,
            self.stripes if "stripes" in kinds else (),
        )

    def under(self, psf: Array) -> "Flaws":
        """With the stricter test for spikes that a known PSF allows."""
        spikes = self.spikes and dataclasses.replace(self.spikes, sharpness=sharpness_under(psf))
        return dataclasses.replace(self, spikes=spikes)

    def margin(self, ndim: int) -> Shape:
        """How far from a pixel its repair looks."""
        margins = [(0,) * (ndim - 2) + (2, 2), *(s.margin(ndim) for s in self.stripes)]
        return tuple(map(sum, zip(*margins, strict=True)))

    def repair(self, patch: Patch) -> Patch:
        """A patch without spikes and stripes, in which empty pixels are invalid."""
        pixels, valid = patch
        if self.fill is not None and (empty := empty_pixels(pixels, self.fill)) is not None:
            valid = ~empty if valid is None else valid & ~empty
        if valid is not None:
            pixels = np.where(valid, pixels, 0)
        dtype = working_dtype(pixels.dtype)
        if self.spikes is not None and min(pixels.shape[-2:]) >= 3:
            places, values = self.spikes.find(Patch(pixels, valid))
            if values.size:
                pixels = pixels.astype(dtype)
                pixels[places] = values
        saturated = None if self.ceiling is None else pixels >= self.ceiling
        for stripes in self.stripes:
            pixels = pixels - stripes.offsets(Patch(pixels, valid))
        if saturated is not None:
            level = dtype.type(self.ceiling)
            pixels = np.where(saturated, level, np.minimum(pixels, level))
        return Patch(pixels, valid)

    def repaired(self, sample: Sample) -> Sample:
        patches = [self.repair(patch) for patch in sample.patches]
        kept = [p for p in patches if p.measured.size and p.measured.min() < p.measured.max()]
        unchanged = all(
            map(operator.is_, itertools.chain(*patches), itertools.chain(*sample.patches))
        )
        # The same sample keeps what was measured on it. One with nothing left was a drawing.
        if unchanged or not kept:
            return sample
        ceiling = self.ceiling and float(kept[0].pixels.dtype.type(self.ceiling))
        return dataclasses.replace(sample, patches=tuple(kept), ceiling=ceiling)

    def count_spikes(self, sample: Sample) -> int:
        known = map(self.only(["empty"]).repair, sample.patches)
        return sum(self.spikes.find(patch)[1].size for patch in known) if self.spikes else 0

    def count(self, sample: Sample, repaired: Sample) -> dict[str, Any]:
        """How many pixels of a sample have each flaw, and the size of its stripes."""
        counts = dict.fromkeys(("sampled", "hot", "empty", "saturated"), 0)
        level = self.ceiling or survey(repaired).saturation
        for patch in sample.patches:
            known = self.only(["empty"]).repair(patch)
            counts["sampled"] += patch.measured.size
            counts["empty"] += patch.measured.size - known.measured.size
            counts["saturated"] += 0 if level is None else int(np.sum(known.measured >= level))
        counts["hot"] = self.count_spikes(sample)
        return counts | {STRIPE_NAMES[s.axis]: s.size for s in self.stripes}


@once_per_sample
def find_flaws(sample: Sample) -> Flaws:
    """Each kind is looked for in the sample as the kinds before it leave it."""
    flaws = Flaws(fill_values(sample))
    flaws = Flaws(flaws.fill, fit_spike_test(flaws.repaired(sample)))
    clean = flaws.repaired(sample)
    stripes = (find_stripes(clean, -1 - axis) for axis in range(len(sample.shape)))
    found = tuple(filter(None, stripes))
    # Taking stripes off would make an even ceiling uneven, so it is put back afterwards.
    ceiling = varying_ceiling(clean) or (survey(clean).saturation if found else None)
    return Flaws(flaws.fill, flaws.spikes, ceiling, found)
