"""One model for a whole batch, so that the fields of a mosaic match."""

import contextlib
import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from tilerestore.errors import InputError
from tilerestore.formats.base import FileSource
from tilerestore.options.settings import Settings
from tilerestore.prepare import saved_model, version_1_psf
from tilerestore.prepare.inputs import open_input
from tilerestore.prepare.preparation import Preparation
from tilerestore.runtime.choice import executor_for
from tilerestore.storage.locations import Location
from tilerestore.tiling.model import Model
from tilerestore.tiling.steps import Steps

MOST_IMAGES = 12
"""The model is fitted on at most this many images, spread over the batch."""


def shared_model(
    inputs: Sequence[Location], beside: Location, batch: str, settings: Settings, steps: Steps
) -> Model | None:
    """Fit the batch's model, or load it from beside the outputs, where it is kept for later runs.

    Returns None if no input can be used. Each input then reports its own error.
    """
    with contextlib.ExitStack() as stack:
        sources = _alike(inputs, settings, steps, stack)
        if not sources:
            return None
        prepared = Preparation.of(replace(settings, region=None), sources[0].info, steps)
        records = [request.record() for request in prepared.requests]
        file = _model_file(beside, batch, records, steps)
        if not settings.overwrite:
            if file.exists():
                return saved_model.read_model(file)
            records = version_1_psf.records_of(records, settings, sources[0].info)
            if (old := _model_file(beside, batch, records, steps)).exists():
                version_1_psf.warn_of_old_psf("The batch's model", "run with --overwrite")
                return saved_model.read_model(old)
        with executor_for(settings.scheduler, settings.workers) as executor:
            model = prepared.fit(sources, executor)
    if not settings.dry_run:
        saved_model.save_model(model, file)
    return model


def _model_file(
    beside: Location, batch: str, records: Sequence[Mapping[str, Any]], steps: Steps
) -> Location:
    asked = [batch, records, [step.identity() for step in steps.before]]
    key = hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:8]
    return beside.sibling(f"shared-model-{key}.json")


def _alike(
    inputs: Sequence[Location], settings: Settings, steps: Steps, stack: contextlib.ExitStack
) -> list[FileSource]:
    """The readable images of the commonest shape and type."""
    kinds: dict[object, list[FileSource]] = {}
    for location in inputs[:: -(-len(inputs) // MOST_IMAGES)]:
        with contextlib.suppress(InputError):
            source = stack.enter_context(contextlib.closing(open_input(location, settings)))
            for step in steps:
                step.check(source.info)
            kinds.setdefault((source.info.shape, source.info.dtype), []).append(source)
    return max(kinds.values(), key=len, default=[])
