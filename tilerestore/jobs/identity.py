"""What a resumed run must have in common with the unfinished job."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from tilerestore.core.units import window_text
from tilerestore.formats.common.metadata import AXES
from tilerestore.jobs.job import Job
from tilerestore.options.settings import Settings
from tilerestore.options.table import option_text
from tilerestore.prepare.saved_model import digest_of
from tilerestore.storage.locations import Location

_SETTINGS_THAT_SHAPE_THE_OUTPUT = (
    "series", "axes", "nodata", "dtype", "levels", "compression", "zarr_version", "tile", "blend",
)  # fmt: skip


def identity_of(job: Job, recipes: Sequence[Mapping[str, Any]] | None = None) -> dict[str, str]:
    """Everything that affects the output. The keys are stored on disk: do not rename them.

    `recipes` stand in for the records of the job's own requests.
    """
    prepared, settings, steps = job.prepared, job.settings, job.prepared.steps
    recipes = recipes or [request.record() for request in prepared.requests]
    if prepared.saved:
        recipes = [{"model": digest_of(prepared.saved)}]
    identity = {
        "the input": job.image.fingerprint(),
        "--region": window_text(prepared.region, AXES),
    }
    identity["the input's name"] = short_name(job.origin)
    return identity | of_output(settings) | of_recipes(recipes, [s.identity() for s in steps])


def short_name(origin: Location) -> str:
    """Two fields of one acquisition can have the same size and date, but not the same name.

    The rest of the path is left out, since nodes may mount the storage in different places.
    """
    return "/".join(re.split(r"[/\\]", str(origin))[-2:])


def of_output(settings: Settings) -> dict[str, str]:
    values = {name: getattr(settings, name) for name in _SETTINGS_THAT_SHAPE_THE_OUTPUT}
    return {f"--{k.replace('_', '-')}": option_text(v) for k, v in values.items() if v is not None}


def of_recipes(recipes: Sequence[Mapping[str, Any]], steps: Sequence[str]) -> dict[str, str]:
    identity = {}
    # Only the PSF's values are compared, not its name, so a PSF file may be moved.
    for key in sorted({key for recipe in recipes for key in recipe} - {"psf"}):
        values = (str(recipe.get(key)) for recipe in recipes)
        identity[f"--{key.removesuffix('_sha256')}"] = " ".join(values)
    if steps:
        identity["the pipeline's steps"] = " ".join(steps)
    return identity


def differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> list[str]:
    return [key for key in {**one, **other} if one.get(key) != other.get(key)]
