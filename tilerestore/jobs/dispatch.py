"""Choosing between one image of a file and all of them."""

import os

from tilerestore.core.report import Report
from tilerestore.jobs.file import run_job
from tilerestore.options.settings import Settings
from tilerestore.storage.locations import Location
from tilerestore.tiling.model import Model
from tilerestore.tiling.steps import NO_STEPS, Steps


def run_file(
    source: str | os.PathLike[str] | Location,
    output: str | os.PathLike[str] | Location,
    settings: Settings,
    steps: Steps = NO_STEPS,
    model: Model | None = None,
    in_batch: bool = False,
) -> Report:
    if not settings.all_series:
        return run_job(source, output, settings, steps, model, in_batch)
    from tilerestore.jobs.series.run import run_series  # It loads zarr.

    return run_series(source, output, settings, steps, model, in_batch)
