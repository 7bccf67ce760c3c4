"""From settings and an image to its model: load each channel's PSF, sample, and fit once."""

import hashlib
import json
import math
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.errors import InputError, collect_warnings, warn
from tilerestore.formats.base import Source
from tilerestore.formats.metadata import ImageInfo
from tilerestore.formats.storage import Location, locate
from tilerestore.methods import fitter
from tilerestore.methods.base import Array, Plane, Restorer, Sample, integer_limits
from tilerestore.methods.identity import Identity
from tilerestore.options import Settings, flag
from tilerestore.psf_files import load_psf
from tilerestore.tiling.executors import Executor, results_of
from tilerestore.tiling.model import Model
from tilerestore.tiling.plan import MIB, PROCESS_MEMORY
from tilerestore.tiling.planes import Reader, SourcePlane
from tilerestore.tiling.sampling import sample_patches
from tilerestore.tiling.steps import Steps, through
from tilerestore.units import shape_text
from tilerestore.windows import Shape

MOST_UNNAMED_CHANNELS = 16
"""An unnamed axis may hold channels, so up to this many planes get a model each."""
FIT_MEMORY = 256 * MIB
AXIS_NAMES = {"t": "time", "c": "channels", "z": "z"}


@dataclass(frozen=True, eq=False)
class Request:
    """What one channel's fit is asked for."""

    kernel: Array
    psf: str
    method: str
    options: Mapping[str, Any]

    def record(self) -> dict[str, Any]:
        digest = hashlib.sha256(repr(self.kernel.shape).encode() + self.kernel.tobytes())
        options = {name: option_text(value) for name, value in sorted(self.options.items())}
        return {"psf": self.psf, "psf_sha256": digest.hexdigest(), "method": self.method} | options


def option_text(value: Any) -> str:
    """A parsed value as the command line takes it."""
    if not isinstance(value, tuple | list):
        return str(value)
    if isinstance(value[0], tuple | list):
        inner, outer = ("=", ",") if isinstance(value[0][0], str) else (",", ";")
        return outer.join(inner.join(map(str, item)) for item in value)
    return ",".join(map(str, value))


def flags_text(options: Mapping[str, Any]) -> str:
    words = []
    for name, value in options.items():
        words += [flag(name)] if value is True else [flag(name), option_text(value)]
    return shlex.join(words)


def requests_of(settings: Settings, info: ImageInfo) -> list[Request]:
    """One for each channel. This checks all that can be checked without reading a pixel."""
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
    _check_depth(first.kernel.shape, info)
    return [requests.get(channel, first) for channel in range(info.shape[1])]


def _check_depth(psf_shape: Shape, info: ImageInfo) -> None:
    if len(psf_shape) == 3 and "z" not in info.axes:
        raise InputError(
            f"The PSF is 3-D ({shape_text(psf_shape)}), but the image's axes are"
            f" {info.axes.upper()}. Give a 2-D PSF, or name the z axis with --axes."
        )


def explain_guesses(info: ImageInfo, ndim: int) -> None:
    """Say what was assumed of a file's unnamed axes, where that decides what is mixed."""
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
    """One model for images of one shape. `stored_dtype` is their type before any conversion."""
    info = sources[0].info
    counts = _counts(info, requests[0].kernel.ndim)
    fit = _Fit(sources, requests, steps, counts, integer_limits(stored_dtype or info.dtype))
    executor = executor.limited_to((budget - PROCESS_MEMORY) // FIT_MEMORY)
    restorers, warnings = zip(*results_of(executor, fit, math.prod(counts)), strict=True)
    for message in dict.fromkeys(message for messages in warnings for message in messages):
        warn(message)
    return Model(counts, restorers, tuple(request.record() for request in requests))


def _counts(info: ImageInfo, ndim: int) -> Shape:
    unnamed = [axis for axis in info.guessed if axis == "t" or (axis == "z" and ndim == 2)]
    sizes = dict(zip("tcz", info.shape, strict=False))
    planes = math.prod(sizes[axis] for axis in unnamed)
    if planes > MOST_UNNAMED_CHANNELS:
        warn(
            f"The {planes} planes along the unnamed axes were taken to be one channel, and share"
            " a model. If they are channels, say so with --axes."
        )
        unnamed = []
    return tuple(size if axis in [*unnamed, "c"] else 1 for axis, size in sizes.items())


@dataclass(frozen=True)
class _Fit:
    sources: Sequence[Source]
    requests: Sequence[Request]
    steps: Steps
    counts: Shape
    limits: tuple[float, float] | None

    def __call__(self, number: int) -> tuple[Restorer, list[str]]:
        place = tuple(int(i) for i in np.unravel_index(number, self.counts))
        request = self.requests[place[1]]
        ndim = request.kernel.ndim
        if self.sources[0].info.channel(place[1]).is_alpha:
            return Identity(ndim), []
        with collect_warnings() as warnings:
            planes = _Planes(self, place, ndim)
            patches = sample_patches(planes, request.kernel.shape)
            if not patches:
                return Identity(ndim), warnings
            sample = Sample(tuple(patches), planes[0].shape, self.limits)
            return fitter(request.method)(sample, request.kernel, **request.options), warnings


class _Planes(Sequence[Plane]):
    """All the planes that share the restorer at a place, made as they are asked for."""

    def __init__(self, fit: _Fit, place: Shape, ndim: int) -> None:
        self._fit, self._place = fit, place
        leading = zip(fit.sources[0].info.shape[:-ndim], fit.counts, strict=False)
        self._sizes = (len(fit.sources), *(size // count for size, count in leading))

    def __len__(self) -> int:
        return math.prod(self._sizes)

    def __getitem__(self, number: int) -> Plane:  # type: ignore[override]
        if number >= len(self):
            raise IndexError(number)
        source, *offsets = map(int, np.unravel_index(number, self._sizes))
        index = tuple(i + start for i, start in zip(offsets, self._place, strict=False))
        plane = SourcePlane(Reader(self._fit.sources[source]), index)
        return through(plane, self._fit.steps.before, index)


def save_model(model: Model, path: str | Location) -> None:
    locate(path).write(json.dumps(model.to_json(), allow_nan=False).encode())


def read_model(path: str | Location) -> Model:
    file = locate(path)
    try:
        document = json.loads(file.read())
    except OSError as error:
        raise InputError(
            f"Cannot read the model {file}: {error.strerror or error}. Check the path."
        ) from error
    except ValueError:
        document = None
    return Model.from_json(document, str(file))


def given_model(settings: Settings, info: ImageInfo, model: Model | None = None) -> Model | None:
    """A batch's model or that of `--model`, checked against the image and the other options."""
    if model is None and settings.model:
        model = read_model(settings.model)
    if model is None:
        return None
    pairs = zip(model.counts, info.shape, strict=False)
    if model.counts[1] != info.shape[1] or any(count not in (1, size) for count, size in pairs):
        raise InputError(
            f"The model is for {shape_text(model.counts)} time points, channels and planes, and"
            f" the image has {shape_text(info.shape[:3])}. Fit a model on an image like it."
        )
    _check_depth(model.halo, info)
    _check_agreement(model, settings, info)
    for fitted in model.describe():
        if fitted["method"] == "copy" and not info.channel(fitted["channel"]).is_alpha:
            warn(f"Channel {fitted['channel']} is copied: it was blank when the model was fitted.")
    return model


def _check_agreement(model: Model, settings: Settings, info: ImageInfo) -> None:
    """An option beside `--model` can change nothing, so it must say what the model was told."""
    named_method = "method" in settings.restoration
    for channel, (recipe, saved) in enumerate(
        zip(settings.recipes(info), model.recipes, strict=True)
    ):
        if info.channel(channel).is_alpha:
            continue
        asked = {name: option_text(value) for name, value in recipe.options.items()}
        if named_method:
            asked["method"] = recipe.method
        if recipe.psf is not None:
            kernel = load_psf(recipe.psf, info, channel).kernel
            asked["psf_sha256"] = Request(kernel, "", "", {}).record()["psf_sha256"]
        for name, value in asked.items():
            if saved.get(name) != value:
                raise InputError(
                    "The model was fitted with another"
                    f" {flag(name.removesuffix('_sha256'))}. Leave that out, or fit a new model."
                )
