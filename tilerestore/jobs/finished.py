"""Whether an existing output is what a job would write, so that a batch may skip the job."""

import contextlib
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

from tilerestore.core.units import window_text
from tilerestore.core.windows import Shape
from tilerestore.errors import InputError, collect_warnings, warn
from tilerestore.formats.base import FileSource
from tilerestore.formats.registry import open_source, output_format
from tilerestore.formats.stored_provenance import read_provenance
from tilerestore.jobs import identity
from tilerestore.jobs.job import Job
from tilerestore.jobs.workspace import Workspace
from tilerestore.options.settings import Settings
from tilerestore.prepare import version_1_psf
from tilerestore.prepare.inputs import open_input
from tilerestore.prepare.preparation import Preparation
from tilerestore.prepare.saved_model import digest_of
from tilerestore.storage.locations import Location
from tilerestore.tiling.model import Model
from tilerestore.tiling.steps import Steps

RECORD = "batch"
"""The entry of the provenance that only a pipeline writes. The first release did not."""
PIECES, PIECE_BYTES, PIECE_SIDE = 16, 1 << 18, 64
"""The sample by which a copy of an input is recognised. These are part of the stored format."""
REMEDY = "Move it away or change the output pattern, or add --overwrite to make all outputs again."


def record_of(job: Job) -> dict[str, Any]:
    input_state = {"input": _state(job), "input_sample": _sample_digest(job.image)}
    return input_state | {"settings": _settings(job)}


def is_published(output: Location) -> bool:
    return output.exists() and not Workspace(output).has_job()


def check_finished(
    source: Location, output: Location, settings: Settings, steps: Steps, model: Model | None
) -> None:
    with contextlib.ExitStack() as stack:
        with collect_warnings():  # They were given when the output was made.
            image = stack.enter_context(contextlib.closing(open_input(source, settings)))
            prepared = Preparation.of(settings, image.info, steps, model)
        check_output(Job(image, source, output, output_format(output), prepared))


def check_output(job: Job) -> None:
    """Raise unless the output is whole, and was made from this input with these settings."""
    made, shape = check_input(job)
    with collect_warnings():
        changed = _changed_settings(job, made)
    if changed:
        raise InputError(f"{job.output} was made with another {', '.join(changed)}. {REMEDY}")
    if shape[3:] != job.prepared.output.shape[3:]:
        raise _another_input(job)


def check_input(job: Job) -> tuple[Mapping[str, Any], Shape]:
    """The output's provenance and shape. Raises unless it is whole and from this input."""
    try:
        with collect_warnings(), contextlib.closing(open_source(job.output)) as image:
            made, shape = read_provenance(job.output), image.info.shape
    except InputError:
        made = {}
    if "requested" not in made:
        raise InputError(f"{job.output} exists, but is no whole output of tilerestore. {REMEDY}")
    record = made.get(RECORD, {})
    if not record or record["input"] == _state(job):
        if made["source"] != job.origin.name:
            raise _another_input(job)
    elif record["input_sample"] != _sample_digest(job.image):
        raise _another_input(job)
    elif not all(map(_is_sampled_whole, job.image.files())):
        warn(
            f"{job.origin} has another date or folder than when its output was made. A sample of"
            " it is unchanged, so it is skipped."
        )
    return made, shape


def has_same_state(job: Job) -> bool:
    """Whether the input's files have the sizes and dates that the output recorded."""
    return read_provenance(job.output).get(RECORD, {}).get("input") == _state(job)


def _another_input(job: Job) -> InputError:
    return InputError(f"{job.output} was made from another input, or before it changed. {REMEDY}")


def _changed_settings(job: Job, made: Mapping[str, Any]) -> list[str]:
    prepared, info = job.prepared, job.image.info
    asked = prepared.saved.recipes if prepared.saved else [r.record() for r in prepared.requests]
    steps = [step.identity() for step in prepared.steps]
    before = identity.of_recipes(made["requested"], made["steps"])
    changed = identity.differences(identity.of_recipes(asked, steps), before)
    if changed == ["--psf"] and not prepared.saved:
        old = version_1_psf.recorded(asked, made["requested"], job.settings, info)
        if RECORD not in made or not old.is_outdated:
            changed = identity.differences(identity.of_recipes(old.records, steps), before)
    if RECORD in made:
        changed += identity.differences(_settings(job), made[RECORD]["settings"])
    return changed + ["--region"] * (made["region"] != window_text(prepared.region, info.axes))


def _settings(job: Job) -> dict[str, str]:
    """Those that the rest of the provenance does not give."""
    saved = job.prepared.saved
    return identity.of_output(job.settings) | ({"--model": digest_of(saved)} if saved else {})


def _state(job: Job) -> str:
    """Changes with the input's name, size or date, and costs no pixel to compute."""
    text = identity.short_name(job.origin) + job.image.fingerprint()
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _is_sampled_whole(file: Location) -> bool:
    return file.is_file() and file.stat()[0] <= PIECES * PIECE_BYTES


def _sample_digest(image: FileSource) -> str:
    digest = hashlib.sha256(repr(image.info.shape).encode())
    for piece in _pieces(image):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(image: FileSource) -> Iterator[bytes]:
    """Bytes from all over each file, or for a zarr store the pixels along its diagonal."""
    files = image.files()
    if all(file.is_file() for file in files):
        for file in files:
            size = file.stat()[0]
            yield str(size).encode()
            for start in range(0, size, max(PIECE_BYTES, -(-size // PIECES))):
                yield file.read(start, PIECE_BYTES)
        return
    for number in range(PIECES):
        starts = [size * (2 * number + 1) // (2 * PIECES) for size in image.info.shape]
        sides = zip(starts, (1, 1, 1, PIECE_SIDE, PIECE_SIDE), image.info.shape, strict=True)
        yield image.read(tuple(slice(at, min(at + n, size)) for at, n, size in sides)).tobytes()
