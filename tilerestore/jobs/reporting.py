"""The report of a file's job: what was planned, and the file that `--report` asks for."""

import dataclasses
import json
import math

from tilerestore.core.report import Report, outside_range
from tilerestore.core.units import size_text
from tilerestore.errors import warn
from tilerestore.jobs.job import Job
from tilerestore.prepare import fitting, summary
from tilerestore.prepare.methods_text import methods_text
from tilerestore.runtime.executors import Executor, Threads
from tilerestore.runtime.memory import COMPILER_MEMORY, has_compiler
from tilerestore.storage.urls import locate
from tilerestore.tiling.restoration import Restoration

MUCH_CLIPPING = 0.02


def planned(job: Job, restoration: Restoration, executor: Executor) -> Report:
    settings, info, budget = job.settings, job.image.info, job.prepared.budget(executor)
    cluster, workers = not isinstance(executor, Threads), executor.workers
    if not cluster:
        workers = restoration.plan.workers_within(budget, workers)
        if settings.workers and workers < settings.workers:
            warn(f"A budget of {size_text(budget)} has room for only {workers} of the --workers.")
    tiles = len(restoration.grid(job.prepared.region))
    memory = fitting.planned_peak(job.prepared.requests, restoration, tiles, workers, budget)
    memory += COMPILER_MEMORY * (has_compiler() and not job.had_compiler)
    report = summary.planned_report(
        restoration,
        job.prepared.region,
        job.prepared.output,
        job.levels,
        input=str(job.origin),
        output=str(job.output),
        dry_run=settings.dry_run,
        cluster=cluster,
        workers=workers,
        memory=memory,
    )
    report["scratch_bytes"] += job.needs_staging * math.prod(info.shape) * info.dtype.itemsize
    report["scratch_bytes"] += 0 if job.format.is_folder else report.output_bytes
    if not settings.dry_run:
        report |= methods_text(restoration, report.models, is_saved=bool(job.prepared.saved))
    return report


def warn_of_clipping(report: Report) -> None:
    if (share := report.clipped_pixels / math.prod(report.shape)) > MUCH_CLIPPING:
        warn(
            f"{share:.0%} of the pixels were {outside_range(report.dtype)}, so the total"
            " intensity is not kept. Use --dtype float32."
        )


def write_report(job: Job, report: Report, restoration: Restoration) -> None:
    if not job.settings.report:
        return
    if job.settings.report.lower().endswith(".html"):
        from tilerestore.preview import report_page

        unstaged = dataclasses.replace(restoration, source=job.image)
        text = report_page(report, unstaged, job.prepared.region, job.output, job.settings)
    else:
        text = json.dumps(report, indent=2, allow_nan=False) + "\n"
    locate(job.settings.report).write(text.encode())
