"""Fit an image's model: load each channel's PSF, sample the pixels, and fit a restorer."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.restorer import Restorer
from tilerestore.core.units import shape_text, size_text
from tilerestore.core.windows import Shape
from tilerestore.errors import InputError, collect_warnings, warn
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.methods.identity import Identity
from tilerestore.methods.registry import fitter
from tilerestore.options.settings import Settings
from tilerestore.options.table import option_text
from tilerestore.prepare.psf_files import load_psf
from tilerestore.runtime.executors import Executor, results_of
from tilerestore.runtime.memory import MIB, PROCESS_MEMORY
from tilerestore.tiling.model import Model
from tilerestore.tiling.patches import patch_shape
from tilerestore.tiling.sampler import Sampler, model_counts
from tilerestore.tiling.steps import Steps

FIT_MEMORY = 256 * MIB
"""The memory reserved for each fit, when several run at once."""
FIT_BYTES_PER_PIXEL = 44
"""Per pixel of a patch padded by the PSF's width. Measured on `auto` with widefield PSFs."""
AXIS_NAMES = {"t": "time", "c": "channels", "z": "z"}


@dataclass(frozen=True, eq=False)
class Request:
    """The PSF, method and options for one channel's fit."""

    kernel: Array
    psf: str
    method: str
    options: Mapping[str, Any]

    def record(self) -> dict[str, Any]:
        digest = hashlib.sha256(repr(self.kernel.shape).encode() + self.kernel.tobytes())
        options = {name: option_text(value) for name, value in sorted(self.options.items())}
        return {"psf": self.psf, "psf_sha256": digest.hexdigest(), "method": self.method} | options


def requests_of(settings: Settings, info: ImageInfo) -> list[Request]:
    """Load and validate each channel's PSF and options. No pixel of the image is read."""
    requests: dict[int, Request] = {}
    for channel, recipe in enumerate(settings.recipes(info)):
        if info.channel(channel).is_alpha and not all(c.is_alpha for c in info.channels):
            continue
        if recipe.psf is None:
            name = info.channel(channel).name or channel
            raise InputError(f"Channel {name!r} has no PSF. Give it one, or one for all channels.")
        psf = load_psf(recipe.psf, info, channel)
        requests[channel] = Request(psf.kernel, psf.description, recipe.method, recipe.options)
    first = next(iter(requests.values()))
    if any(request.kernel.ndim != first.kernel.ndim for request in requests.values()):
        raise InputError("Some channels' PSFs are 2-D and some 3-D. Give them all the same kind.")
    check_depth(first.kernel.shape, info)
    return [requests.get(channel, first) for channel in range(info.shape[1])]


def check_depth(psf_shape: Shape, info: ImageInfo) -> None:
    if len(psf_shape) == 3 and "z" not in info.axes:
        raise InputError(
            f"The PSF is 3-D ({shape_text(psf_shape)}), but the image's axes are"
            f" {info.axes.upper()}. Give a 2-D PSF, or name the z axis with --axes."
        )


def explain_guesses(info: ImageInfo, ndim: int) -> None:
    """Warn if a 3-D PSF is about to mix planes along axes that had to be guessed."""
    if ndim == 3 and (guessed := [a for a in info.guessed if info.shape["tcz".index(a)] > 1]):
        taken = ", ".join(f"{info.shape['tcz'.index(a)]} as {AXIS_NAMES[a]}" for a in guessed)
        warn(
            f"The file does not name all its axes. They were taken as {info.axes.upper()}"
            f" ({taken}), and the 3-D PSF mixes planes along z. If that is wrong, give --axes."
        )


def fit_model(
    sources: Sequence[Source],
    requests: Sequence[Request],
    steps: Steps,
    executor: Executor,
    budget: int,
    stored_dtype: np.dtype[Any] | None = None,
) -> Model:
    """Fit one model to images of one shape. `stored_dtype` is their type before any conversion."""
    info = sources[0].info
    counts = model_counts(info, requests[0].kernel.ndim)
    fit = _FitTask(Sampler(sources, counts, steps, stored_dtype or info.dtype), requests)
    if (need := PROCESS_MEMORY + (one := fit_memory(requests, info))) > budget:
        raise InputError(
            f"Fitting with this PSF needs about {size_text(need)}, over the memory budget of"
            f" {size_text(budget)}. Raise --memory to {math.ceil(need / MIB)}MiB or more."
        )
    executor = executor.limited_to((budget - PROCESS_MEMORY) // max(one, FIT_MEMORY))
    restorers, warnings = zip(*results_of(executor, fit, math.prod(counts)), strict=True)
    for message in dict.fromkeys(message for messages in warnings for message in messages):
        warn(message)
    return Model(counts, restorers, tuple(request.record() for request in requests))


def fit_memory(requests: Sequence[Request], info: ImageInfo) -> int:
    """The peak bytes of the largest single fit."""

    def pixels(psf: Shape) -> int:
        patch = patch_shape(info.shape[-len(psf) :], psf)
        return math.prod(n + 2 * width for n, width in zip(patch, psf, strict=True))

    return FIT_BYTES_PER_PIXEL * max((pixels(r.kernel.shape) for r in requests), default=0)


@dataclass(frozen=True)
class _FitTask:
    sampler: Sampler
    requests: Sequence[Request]

    def __call__(self, number: int) -> tuple[Restorer, list[str]]:
        place = tuple(int(i) for i in np.unravel_index(number, self.sampler.counts))
        request = self.requests[place[1]]
        with collect_warnings() as warnings:
            sample = self.sampler.sample(place, request.kernel.shape)
            if sample is None:
                return Identity(request.kernel.ndim), warnings
            return fitter(request.method)(sample, request.kernel, **request.options), warnings
