"""Settings checked against one image, and the fit and the plan that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.windows import Shape, Window
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.options.settings import Settings, parse_region
from tilerestore.prepare import fitting, saved_model
from tilerestore.prepare.inputs import output_info
from tilerestore.prepare.request import Request, requests_of
from tilerestore.psf.kernel import within_memory
from tilerestore.runtime.executors import Executor
from tilerestore.runtime.memory import PROCESS_MEMORY, check_budget
from tilerestore.tiling.model import Model
from tilerestore.tiling.plan import Plan, Planner
from tilerestore.tiling.restoration import Restoration
from tilerestore.tiling.sampler import Sampler, model_counts
from tilerestore.tiling.steps import NO_STEPS, Steps


@dataclass(frozen=True)
class Preparation:
    """Files, arrays, batches and previews are all fitted and planned through this class."""

    settings: Settings
    steps: Steps
    region: Window
    output: ImageInfo
    saved: Model | None
    """The model that was given. Without one, each channel has a request for its fit."""
    requests: Sequence[Request]

    @classmethod
    def of(
        cls,
        settings: Settings,
        info: ImageInfo,
        steps: Steps = NO_STEPS,
        model: Model | None = None,
    ) -> "Preparation":
        """Validate the settings and load the PSFs. No pixel of the image is read."""
        region = parse_region(settings.region, info)
        output = output_info(info, region, settings.dtype)
        if settings.memory is not None:
            check_budget(settings.memory)
        for step in steps:
            step.check(info)
        with within_memory((settings.memory or math.inf) - PROCESS_MEMORY):
            saved = saved_model.given_model(settings, info, model)
            requests = [] if saved else requests_of(settings, info)
        return cls(settings, steps, region, output, saved, requests)

    @property
    def ndim(self) -> int:
        """2 if planes are restored, 3 if volumes are."""
        return self.saved.ndim if self.saved else self.requests[0].kernel.ndim

    def budget(self, executor: Executor) -> int:
        return self.settings.memory or executor.memory

    def fit(
        self,
        sources: Sequence[Source],
        executor: Executor,
        stored_dtype: np.dtype[Any] | None = None,
    ) -> Model:
        """Sample each channel and fit its restorer, or test the given model on it."""
        counts = self.saved.counts if self.saved else model_counts(sources[0].info, self.ndim)
        sampler = Sampler(sources, counts, self.steps, stored_dtype or sources[0].info.dtype)
        budget, dtype = self.budget(executor), self.output.dtype
        if self.saved:
            return fitting.check_model(sampler, self.saved, dtype, executor, budget)
        return fitting.fit_model(sampler, self.requests, dtype, executor, budget)

    def plan(
        self, source: Source, model: Model, budget: int, tile: Shape | None = None
    ) -> Restoration:
        planner = Planner(source, model, self.output.dtype, self.steps, self.settings.blend)
        return self.restoration(source, model, planner.plan(budget, tile or self.settings.tile))

    def restoration(self, source: Source, model: Model, plan: Plan) -> Restoration:
        return Restoration(source, model, plan, self.output.dtype, self.steps)

    def save_model(self, model: Model) -> None:
        if self.settings.save_model:
            saved_model.save_model(model, self.settings.save_model)
