"""Fit an image's model, or test a saved one: a task for each channel's sample."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Sample
from tilerestore.core.restorer import Restorer
from tilerestore.core.units import size_text
from tilerestore.core.windows import Shape
from tilerestore.errors import InputError, collect_warnings, warn
from tilerestore.estimation.flaws.repair import find_flaws
from tilerestore.estimation.noise import estimate
from tilerestore.estimation.survey import survey
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.methods.identity import Identity
from tilerestore.prepare.channel import examine, fit_channel
from tilerestore.prepare.request import AUTO, Request
from tilerestore.prepare.trial import Trial
from tilerestore.psf.cone import is_cone
from tilerestore.psf.microscopes import CONE_VALUES
from tilerestore.runtime.executors import Executor, Result, results_of
from tilerestore.runtime.memory import MIB, PROCESS_MEMORY, library_memory
from tilerestore.tiling.model import Model
from tilerestore.tiling.patches import BUDGET, patch_shape
from tilerestore.tiling.restoration import Restoration
from tilerestore.tiling.sampler import Sampler

FIT_MEMORY = 256 * MIB
"""The memory reserved for each fit, when several run at once."""
SAMPLE_BYTES, PSF_BYTES, PADDED_BYTES = 28, 40, 40
"""Measured per pixel of the sample, per value of the PSF, and per pixel of a padded patch."""
CONE_TRIAL = 32 * MIB
NOISIER = 16
"""In variance. The margin is wide, since without the PSF some texture passes for noise."""


def fit_model(
    sampler: Sampler,
    requests: Sequence[Request],
    dtype: np.dtype[Any],
    executor: Executor,
    budget: int,
) -> Model:
    """Fit one model to the sampler's images, for an output of type `dtype`."""
    if (need := PROCESS_MEMORY + (one := fit_memory(requests, sampler.sources[0].info))) > budget:
        raise InputError(
            f"Fitting with this PSF needs about {size_text(need)}, over the memory budget of"
            f" {size_text(budget)}. Raise --memory to {math.ceil(need / MIB)}MiB or more."
        )
    executor = executor.limited_to(_fits_at_once(one, budget))
    restorers = _run(_FitTask(sampler, requests, dtype), sampler.counts, executor)
    return Model(sampler.counts, restorers, tuple(request.record() for request in requests))


def check_model(
    sampler: Sampler, model: Model, dtype: np.dtype[Any], executor: Executor, budget: int
) -> Model:
    """Try a model that was fitted elsewhere on these images, and warn if it does not suit them."""
    executor = executor.limited_to((budget - PROCESS_MEMORY) // FIT_MEMORY)
    _run(_CheckTask(sampler, model, dtype), sampler.counts, executor)
    return model


def _run(task: Callable[[Shape], Result], counts: Shape, executor: Executor) -> tuple[Result, ...]:
    outcomes = results_of(executor, _Listening(task, counts), math.prod(counts))
    for message in dict.fromkeys(message for _, messages in outcomes for message in messages):
        warn(message)
    return tuple(result for result, _ in outcomes)


def fit_memory(requests: Sequence[Request], info: ImageInfo) -> int:
    """The peak bytes of the largest single fit."""
    # A grid's kernels are held, and about as many again for the PSFs that stand in for them.
    grids = sum(2 * r.field.stack.nbytes for r in requests if r.field)
    return grids + max((_fit_memory(request, info) for request in requests), default=0)


def _fit_memory(request: Request, info: ImageInfo) -> int:
    psf = request.kernel
    shape = info.shape[-psf.ndim :]
    sample = SAMPLE_BYTES * min(math.prod(info.shape), BUDGET[psf.ndim])
    if request.is_blind and psf.ndim == 3:  # It may find a cone, twice as wide as it is deep.
        return sample + PSF_BYTES * min(32 * shape[0] ** 3, CONE_VALUES) + CONE_TRIAL
    if request.method in (AUTO, "richardson-lucy") and is_cone(psf):  # It is split, not padded.
        return sample + PSF_BYTES * psf.size + CONE_TRIAL
    padded = (n + width for n, width in zip(patch_shape(shape, psf.shape), psf.shape, strict=True))
    return max(sample + PSF_BYTES * psf.size, PADDED_BYTES * math.prod(padded))


def planned_peak(
    requests: Sequence[Request], restoration: Restoration, tiles: int, workers: int, budget: int
) -> int:
    """The peak bytes of a whole job."""
    one = fit_memory(requests, restoration.info)
    fits = min(len(restoration.model.restorers), workers, _fits_at_once(one, budget))
    working = max(fits * one, min(tiles, workers) * restoration.plan.task_memory)
    return library_memory() + sum(request.kernel.nbytes for request in requests) + working


def _fits_at_once(one: int, budget: int) -> int:
    return max((budget - PROCESS_MEMORY) // max(one, FIT_MEMORY), 1)


@dataclass(frozen=True)
class _Listening:
    """Runs a task for one (t, c, z), and brings its warnings back from the worker."""

    task: Callable[[Shape], Any]
    counts: Shape

    def __call__(self, number: int) -> tuple[Any, list[str]]:
        place = tuple(int(i) for i in np.unravel_index(number, self.counts))
        with collect_warnings() as warnings:
            return self.task(place), warnings


@dataclass(frozen=True)
class _FitTask:
    sampler: Sampler
    requests: Sequence[Request]
    dtype: np.dtype[Any]

    def __call__(self, place: Shape) -> Restorer:
        request = self.requests[place[1]]
        sample = self.sampler.sample(place, request.kernel.shape)
        if sample is None:
            return Identity(request.kernel.ndim)
        planes = self.sampler.planes(place, request.kernel.ndim)
        restorer, trial = fit_channel(examine(sample, request, planes), request)
        trial.warn_of_losses(self.dtype)
        return restorer


@dataclass(frozen=True)
class _CheckTask:
    sampler: Sampler
    model: Model
    dtype: np.dtype[Any]

    def __call__(self, place: Shape) -> None:
        sample = self.sampler.sample(place, (1,) * self.model.ndim)
        if sample is None:
            return
        sample, restorer = find_flaws(sample).repaired(sample), self.model.restorer(place)
        trial = Trial.of(restorer, sample)
        if trial.plausible_share() < 1 or _is_noisier(sample, restorer):
            warn(
                f"The model does not suit channel {place[1]} of this image: the result rings or"
                " turns to grain. The image may be sharper or noisier than the one that the model"
                " was fitted on. Fit a model on this one."
            )
        if _is_under_ground(trial, restorer):
            warn(
                f"Channel {place[1]} of this image has a darker background than the model was"
                " fitted on, so its dark parts are hardly restored and may gain light. Fit a model"
                " on this one."
            )
        trial.warn_of_losses(self.dtype)


def _is_noisier(sample: Sample, restorer: Restorer) -> bool:
    """Whether the noise is far more than the restorer expects at this brightness."""
    fitted = restorer.describe()
    if fitted["method"] == "copy":
        return False
    line = fitted.get("noise_model", {})
    photons = line.get("gain", 0) * (survey(sample).mean - line.get("offset", 0))
    measured = estimate(sample, np.ones((1,) * len(sample.shape)), None).noise.variance
    return measured > NOISIER * max(fitted["noise"] ** 2, photons)


def _is_under_ground(trial: Trial, restorer: Restorer) -> bool:
    """Whether a quarter of the pixels lie clearly under the level that the restorer keeps above."""
    fitted = restorer.describe()
    level = fitted.get("ground", fitted.get("background", -math.inf))
    values = np.concatenate([patch.measured.ravel() for patch in trial.inputs])
    return bool(np.quantile(values, 0.25) < level - 3 * fitted["noise"])
