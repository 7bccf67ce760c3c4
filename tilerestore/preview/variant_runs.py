"""Trying a variant: fit it as a run would, plan that run, and restore the patches alone."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape
from tilerestore.errors import collect_warnings
from tilerestore.formats.base import Source
from tilerestore.methods.identity import Identity
from tilerestore.prepare.channel import Examined, examine, fit_channel
from tilerestore.prepare.preparation import Preparation
from tilerestore.prepare.request import Request
from tilerestore.preview.exact import ExactWindows
from tilerestore.preview.layers import Layer, Sampled, layer_count
from tilerestore.preview.patches import PLANE_PATCHES, STACK_PATCHES
from tilerestore.preview.selection import Pictures
from tilerestore.preview.variants import Variant
from tilerestore.tiling.model import Model
from tilerestore.tiling.plan import FEATHER, Plan
from tilerestore.tiling.restoration import Restoration

MIN_TILE = {2: 2 * PLANE_PATCHES.side, 3: 2 * STACK_PATCHES.side}
MIN_TILE_IN_MARGINS = 6
"""A smaller tile would spend most of the run's time on its halo."""


class TimedFit(NamedTuple):
    restorer: Restorer
    warnings: list[str]
    seconds: float
    examined: Examined | None = None


def fit_variant(
    variant: Variant, sampled: Sampled | None, request: Request, known: Examined | None = None
) -> TimedFit:
    """`known` is what `request` found in the sample, which serves any variant that asks alike."""
    if sampled is None:
        return TimedFit(Identity(request.kernel.ndim), [], 0.0)
    start = time.thread_time()
    with collect_warnings() as warnings:
        asked = replace(request, method=variant.method, options=variant.options)
        examined = known if asked.examines_as(request) else None
        examined = examined or examine(sampled.sample, asked, sampled.planes)
        restorer = fit_channel(examined, asked)[0]
        restorer.describe()  # Designs its filters now, so they are not timed with a patch.
    return TimedFit(restorer, warnings, time.thread_time() - start, examined)


@dataclass
class VariantRun:
    variant: Variant
    fits: Sequence[TimedFit]
    restoration: Restoration
    tile: Shape | None
    """The `--tile` that a full run needs to give exactly these pixels, if any."""
    windows: ExactWindows
    pictures: Pictures = field(default_factory=list)
    """The restored pixels of the first few patches."""

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(message for fit in self.fits for message in fit.warnings))


@dataclass(frozen=True)
class VariantPlanner:
    """Turns a variant's fits into a planned run. It holds what all variants share."""

    source: Source
    prepared: Preparation
    layers: Sequence[Layer]
    samples: Sequence[Sampled | None]
    budget: int

    def planned(self, variant: Variant, fits: Sequence[TimedFit]) -> VariantRun:
        model = self._model(fits)
        plan, tile = self._plan(model)
        restoration = self.prepared.restoration(self.source, model, plan)
        return VariantRun(variant, fits, restoration, tile, ExactWindows(restoration))

    def _model(self, fits: Sequence[TimedFit]) -> Model:
        """A layer that is not shown borrows a restorer, which counts only towards the costs."""
        counts, info = self.layers[0].counts, self.source.info
        restorers = [fits[0].restorer] * math.prod(counts)
        for number in range(len(restorers)):
            if info.channel(number // counts[2] % counts[1]).is_alpha:
                restorers[number] = Identity(self.prepared.requests[0].kernel.ndim)
        for layer, fit in zip(self.layers, fits, strict=True):
            restorers[layer.number] = fit.restorer
        return Model(counts, tuple(restorers), tuple(r.record() for r in self.prepared.requests))

    def _plan(self, model: Model) -> tuple[Plan, Shape | None]:
        """An iterative method must solve a whole tile to show a patch, so choose small tiles."""
        plan, ndim = self.prepared.plan(self.source, model, self.budget).plan, model.ndim
        if all(restorer.finite_reach for restorer in model.restorers):
            return plan, None
        margin = max(model.halo[-2:]) + FEATHER[-1]
        least = max(MIN_TILE[ndim], MIN_TILE_IN_MARGINS * margin)
        side = min(1 << (least - 1).bit_length(), plan.tile[-1])
        is_default = side >= min(plan.tile[-1], max(self.source.info.shape[3:]))
        if is_default and len(self.layers) >= layer_count(self.source.info, model.counts):
            return plan, None
        tile = (side,) if ndim == 2 else (plan.tile[2], side, side)
        return self.prepared.plan(self.source, model, self.budget, tile).plan, tile
