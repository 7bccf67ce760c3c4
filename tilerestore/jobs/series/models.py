"""The model of a group of images. It is kept, so that a resumed run uses the same one."""

import collections
import contextlib
import hashlib
import json
import math
from collections.abc import Sequence
from typing import TypeVar

from tilerestore.errors import collect_warnings
from tilerestore.formats.collection import Collection
from tilerestore.jobs.running import Probe
from tilerestore.jobs.series.survey import Group, Survey, opened
from tilerestore.prepare import saved_model
from tilerestore.runtime.executors import Executor
from tilerestore.storage.locations import Location, flush
from tilerestore.tiling.model import Model

T = TypeVar("T")

MOST_IMAGES = 12
"""A shared model is fitted on at most this many images, spread over all."""
_GOLDEN = (math.sqrt(5) - 1) / 2


def spread(items: Sequence[T], count: int = MOST_IMAGES) -> list[T]:
    """Unlike a fixed stride, the golden ratio cannot keep to one column of a plate."""
    if len(items) <= count:
        return list(items)
    return [items[i] for i in sorted({int(n * _GOLDEN % 1 * len(items)) for n in range(count)})]


def model_of(
    group: Group, survey: Survey, collection: Collection, folder: Location, executor: Executor
) -> Model:
    prepared, settings = group.prepared, group.prepared.settings
    if prepared.saved:
        return prepared.saved
    shapes = collections.Counter(survey.inputs[index].shape for index in group.members)
    shape = max(shapes, key=lambda shape: shapes[shape] * math.prod(shape))
    chosen = spread([index for index in group.members if survey.inputs[index].shape == shape])
    with contextlib.ExitStack() as stack:
        with collect_warnings():  # Each image's own job gives them.
            images = [stack.enter_context(opened(collection, i, settings)) for i in chosen]
        fingerprints = [image.fingerprint() for image in images]
        asked = [
            fingerprints,
            [request.record() for request in prepared.requests],
            [step.identity() for step in prepared.steps.before],
            [str(value) for value in (settings.axes, settings.nodata)],
        ]
        key = hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:8]
        file = folder / f"shared-model-{key}.json"
        if file.exists():
            return saved_model.read_model(file)
        executor.check(Probe(images[0], fingerprints[0]))
        model = prepared.fit(images, executor)
    if not settings.dry_run:
        saved_model.save_model(model, file)
        flush(file)
    return model
