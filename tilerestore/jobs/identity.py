"""What a resumed run must have in common with the unfinished job."""

import re

from tilerestore.core.units import window_text
from tilerestore.formats.common.metadata import AXES
from tilerestore.jobs.job import Job
from tilerestore.options.table import option_text
from tilerestore.prepare import version_1_psf
from tilerestore.prepare.saved_model import digest_of

_SETTINGS_THAT_SHAPE_THE_OUTPUT = (
    "series", "axes", "nodata", "dtype", "levels", "compression", "zarr_version", "tile", "blend",
)  # fmt: skip


def identity_of(job: Job, *, version_1: bool = False) -> dict[str, str]:
    """Everything that affects the output. The keys are stored on disk: do not rename them.

    With `version_1`, the PSF is the one that format version 1 made of the same options.
    """
    prepared, settings, steps = job.prepared, job.settings, job.prepared.steps
    recipes = [request.record() for request in prepared.requests]
    if version_1:
        recipes = version_1_psf.records_of(recipes, settings, job.image.info)
    if prepared.saved:
        recipes = [{"model": digest_of(prepared.saved)}]
    identity = {
        "the input": job.image.fingerprint(),
        "--region": window_text(prepared.region, AXES),
    }
    # Two fields of one acquisition can have the same size and date. The rest of the path is left
    # out, since nodes may mount the storage in different places.
    identity["the input's name"] = "/".join(re.split(r"[/\\]", str(job.origin))[-2:])
    for name in _SETTINGS_THAT_SHAPE_THE_OUTPUT:
        if (value := getattr(settings, name)) is not None:
            identity[f"--{name.replace('_', '-')}"] = option_text(value)
    # Only the PSF's values are compared, not its name, so a PSF file may be moved.
    for key in sorted({key for recipe in recipes for key in recipe} - {"psf"}):
        values = (str(recipe.get(key)) for recipe in recipes)
        identity[f"--{key.removesuffix('_sha256')}"] = " ".join(values)
    if list(steps):
        identity["the pipeline's steps"] = " ".join(step.identity() for step in steps)
    return identity
