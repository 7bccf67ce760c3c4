"""Restore one file: open, sample, fit, plan, run, publish."""

import contextlib
import os
import time
from dataclasses import replace

from tilerestore.core.progress import announcements, say
from tilerestore.core.report import Report, outcome_rows, table_text
from tilerestore.errors import collect_warnings
from tilerestore.formats.base import Source
from tilerestore.jobs import reporting, resuming, running
from tilerestore.jobs.job import Job
from tilerestore.jobs.workspace import Workspace
from tilerestore.options.settings import Settings
from tilerestore.prepare.inputs import open_input
from tilerestore.runtime.choice import executor_for
from tilerestore.runtime.executors import Executor
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate
from tilerestore.tiling import staging
from tilerestore.tiling.model import Model
from tilerestore.tiling.restoration import Restoration
from tilerestore.tiling.steps import NO_STEPS, Steps


def run_job(
    source: str | os.PathLike[str] | Location,
    output: str | os.PathLike[str] | Location,
    settings: Settings,
    steps: Steps = NO_STEPS,
    model: Model | None = None,
    in_batch: bool = False,
) -> Report:
    start = time.perf_counter()
    with (
        announcements(settings.quiet),
        collect_warnings(pass_on=True) as warnings,
        contextlib.closing(open_input(source, settings)) as image,
    ):
        job = Job.checked(image, locate(source), locate(output), settings, steps, model)
        job = replace(job, in_batch=in_batch)
        with executor_for(settings.scheduler, settings.workers) as executor:
            return complete(job, executor, warnings, start)


def complete(job: Job, executor: Executor, warnings: list[str], start: float) -> Report:
    """Run a checked job. The caller has been collecting `warnings` since the time `start`."""
    settings = job.settings
    restoration, report = (_dry_run if settings.dry_run else _restore)(job, executor)
    reporting.warn_of_clipping(report)
    report["seconds"] = round(time.perf_counter() - start, 3)
    report["warnings"] = list(dict.fromkeys([*report.get("warnings", ()), *warnings]))
    reporting.write_report(job, report, restoration)
    if not settings.quiet and not settings.dry_run:
        say(table_text(outcome_rows(report)))
    return report


def _restore(job: Job, executor: Executor) -> tuple[Restoration, Report]:
    """Each step records its result in the workspace, and a resumed job skips what is there."""
    with resuming.workspace_for(job) as workspace:
        if "report" in workspace.job:  # Every tile is done; only publishing is left.
            restoration = resuming.stored_restoration(job, job.image, workspace)
        else:
            source = running.stage_input(job, workspace, executor)
            restoration = _fit_and_plan(job, source, workspace, executor)
            report = reporting.planned(job, restoration, executor)
            running.write_output(job, restoration, report, workspace, executor)
        report = Report(workspace.job["report"])
        job.prepared.save_model(restoration.model)
        workspace.publish()
    return restoration, report


def _fit_and_plan(
    job: Job, source: Source, workspace: Workspace, executor: Executor
) -> Restoration:
    budget = job.prepared.budget(executor)
    if "plan" in workspace.job:
        restoration = resuming.stored_restoration(job, source, workspace)
        restoration.plan.check(budget)
        return restoration
    with collect_warnings(pass_on=True) as warnings:
        model = job.prepared.fit([source], executor)
        restoration = job.prepared.plan(source, model, budget)
    resuming.store_restoration(restoration, warnings, workspace)
    return restoration


def _dry_run(job: Job, executor: Executor) -> tuple[Restoration, Report]:
    budget = job.prepared.budget(executor)
    source: Source = job.image
    if job.needs_staging:
        staging.staging_workers(source, budget, job.origin)
        source = staging.unstaged(source)
    executor.check(running.Probe(job.image, job.image.fingerprint()))
    model = job.prepared.fit([source], executor)
    restoration = job.prepared.plan(source, model, budget)
    job.prepared.save_model(model)
    return restoration, reporting.planned(job, restoration, executor)
