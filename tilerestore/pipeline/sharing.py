"""One model for a whole batch, so that the fields of a mosaic match."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tilerestore.errors import InputError, warn
from tilerestore.formats.base import FileSource
from tilerestore.formats.collection import Collection
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.jobs.series.models import MOST_IMAGES, spread
from tilerestore.options.settings import Settings
from tilerestore.prepare import saved_model, version_1_psf
from tilerestore.prepare.inputs import open_input
from tilerestore.prepare.preparation import Preparation
from tilerestore.runtime.choice import executor_for
from tilerestore.storage.locations import Location, partial_of
from tilerestore.storage.urls import locate
from tilerestore.tiling.model import Model
from tilerestore.tiling.steps import Steps


def shared_model(
    outputs: Mapping[Location, Location], patterns: Sequence[str], settings: Settings, steps: Steps
) -> Model | None:
    """Fit the batch's model, or load it from beside the outputs, where it is kept for later runs.

    Returns None if no input can be used. Each input then reports its own error.
    """
    with contextlib.ExitStack() as stack:
        sources = _alike(list(outputs), settings, steps, stack)
        if not sources:
            return None
        prepared = Preparation.of(replace(settings, region=None), sources[0].info, steps)
        records = [request.record() for request in prepared.requests]
        beside = next(iter(outputs.values()))
        batch = [[_seen_from(beside.parent, pattern) for pattern in patterns], *_reading(settings)]
        file = _model_file(beside, batch, records, steps)
        if not settings.overwrite:
            if file.exists():
                return saved_model.read_model(file)
            if old := _version_1_file(outputs, patterns, records, prepared, sources[0].info):
                return saved_model.read_model(old)
        with executor_for(settings.scheduler, settings.workers) as executor:
            model = prepared.fit(sources, executor)
    if not settings.dry_run:
        saved_model.save_model(model, file)
    return model


def _seen_from(folder: Location, pattern: str) -> str:
    """The pattern in a form that stays the same when inputs and outputs are moved together."""
    place = locate(pattern)
    if place.path and folder.path:
        with contextlib.suppress(ValueError):  # On Windows they may be on two drives.
            return Path(os.path.relpath(place.path, folder.path)).as_posix()
    return str(place)


def _reading(settings: Settings) -> list[str]:
    return [str(value) for value in (settings.series, settings.axes, settings.nodata)]


def _version_1_file(
    outputs: Mapping[Location, Location],
    patterns: Sequence[str],
    records: Sequence[Mapping[str, Any]],
    prepared: Preparation,
    info: ImageInfo,
) -> Location | None:
    """The first release knew a batch only by the last parts of its patterns."""
    beside, batch = next(iter(outputs.values())), " ".join(map(os.path.basename, patterns))
    for file, stored in _models_in(beside.parent):
        old = version_1_psf.recorded(records, stored.recipes, prepared.settings, info)
        if file.name == _model_file(beside, batch, old.records, prepared.steps).name:
            break
    else:
        return None
    if old.is_outdated:
        version_1_psf.warn_of_old_psf("The batch's model", "run with --overwrite")
    if not any(output.exists() or partial_of(output).exists() for output in outputs.values()):
        warn(f"{file} is used, but may be the model of another batch. Delete it to fit a new one.")
    return file


def _models_in(folder: Location) -> Iterator[tuple[Location, Model]]:
    for name in sorted(folder.children()):
        if name.startswith("shared-model-"):
            with contextlib.suppress(InputError):
                yield folder / name, saved_model.read_model(folder / name)


def _model_file(
    beside: Location, batch: object, records: Sequence[Mapping[str, Any]], steps: Steps
) -> Location:
    asked = [batch, records, [step.identity() for step in steps.before]]
    key = hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:8]
    return beside.sibling(f"shared-model-{key}.json")


def _alike(
    inputs: Sequence[Location], settings: Settings, steps: Steps, stack: contextlib.ExitStack
) -> list[FileSource]:
    """The readable images of the commonest shape and type."""
    kinds: dict[object, list[FileSource]] = {}
    files = inputs[:: -(-len(inputs) // MOST_IMAGES)]
    for location in files:
        with contextlib.suppress(InputError):
            for own in _picks(location, settings, MOST_IMAGES // len(files)):
                source = stack.enter_context(contextlib.closing(open_input(location, own)))
                for step in steps:
                    step.check(source.info)
                kinds.setdefault((source.info.shape, source.info.dtype), []).append(source)
    return max(kinds.values(), key=len, default=[])


def _picks(location: Location, settings: Settings, count: int) -> list[Settings]:
    """The settings that open each of a file's images that the fit may use."""
    if not settings.all_series:
        return [settings]
    indices = range(len(Collection.at(location, settings.axes).names))
    return [replace(settings, series=index) for index in spread(indices, count)]
