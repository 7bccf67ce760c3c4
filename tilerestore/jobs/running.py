"""Running the stages of a file's job, and recording each task that ends."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tilerestore.core.progress import progress, say
from tilerestore.core.report import Report, plan_rows, printable, table_text
from tilerestore.core.units import size_text
from tilerestore.errors import InputError, warn
from tilerestore.formats.base import FileSource, Sink, Source
from tilerestore.jobs import finished
from tilerestore.jobs.job import Job
from tilerestore.jobs.journal import Entry, Keys
from tilerestore.jobs.workspace import OWNER, Workspace
from tilerestore.prepare import summary
from tilerestore.runtime.executors import Executor, results_of
from tilerestore.storage import checksums
from tilerestore.storage.locations import Location, flush
from tilerestore.tiling import pyramid, stages, staging
from tilerestore.tiling.restoration import Restoration


def stage_input(job: Job, workspace: Workspace, executor: Executor) -> Source:
    """The input as tiles will read it: the file itself, or a copy in chunks if it needs one."""
    fingerprint = workspace.job["identity"]["the input"]
    executor.check(Probe(job.image, fingerprint, workspace.folder / OWNER, workspace.token))
    if not job.needs_staging:
        return job.image
    workers = staging.staging_workers(job.image, job.prepared.budget(executor), job.origin)
    staged = staging.Staging(job.image, workspace.work / "staged")
    _run_stage(staged, job, workspace, executor.limited_to(workers))
    return staged


def write_output(
    job: Job, restoration: Restoration, report: Report, workspace: Workspace, executor: Executor
) -> None:
    """Restore every tile into the workspace, and record the result there with its report."""
    report["warnings"] = workspace.job["warnings"]
    if not job.settings.quiet:
        say(table_text(plan_rows(report)))
    _check_space(report, workspace)
    executor = executor.limited_to(report.workers)
    sink = _restore_tiles(job, restoration, report, workspace, executor)
    if job.image.fingerprint() != workspace.job["identity"]["the input"]:
        workspace.discard()
        raise InputError(f"{job.origin} changed during the run. Run the command again.")
    workspace.still_ours()
    provenance = summary.provenance_of(restoration, job.prepared.region, job.origin.name)
    if job.in_batch:
        provenance[finished.RECORD] = finished.record_of(job)
    if not job.settings.quiet and not job.format.is_folder:
        say(f"exporting: {printable(job.output.name)}")
    (result,) = results_of(executor, _Finish(sink, provenance), 1)
    if not workspace.job["in_place"]:  # Something may have appeared there in the meantime.
        job.check_replaceable()
    # Flushing takes time. It is spent where an old output will go, or a batch will trust the new.
    if job.in_batch or (job.output.path and job.output.exists()):
        flush(result)
    workspace.save(result=result.name, report=report)


def _restore_tiles(
    job: Job, restoration: Restoration, report: Report, workspace: Workspace, executor: Executor
) -> Sink:
    region, output, settings = job.prepared.region, job.prepared.output, job.settings
    overviews = workspace.job.get("stores_overviews", False)
    layout = pyramid.lay_out(
        output,
        stages.output_unit(restoration, region),
        job.format.stored_levels(output, job.levels, overviews),
        may_shard=job.format.is_folder and settings.zarr_version != "0.4",
    )
    sink = job.format.sink(
        workspace.image,
        output,
        layout.levels,
        level_count=job.levels,
        compression=settings.compression,
        zarr_version=settings.zarr_version,
        may_add_axis=workspace.job.get("may_add_axis", False),
    )
    scratch = workspace.work / "tiles"
    for stage in stages.stages_of(restoration, region, layout, sink, output, scratch):
        resumed, clipped = _run_stage(stage, job, workspace, executor)
        report["clipped_pixels"] += clipped
        if stage.name == stages.RESTORING:
            report["tiles_resumed"] = resumed
    return sink


def _run_stage(
    stage: stages.Stage, job: Job, workspace: Workspace, executor: Executor
) -> tuple[int, int]:
    """Return how many tasks were already done, and how many pixels were clipped."""
    total = len(stage.grid)
    journal = workspace.journal(stage.name, total)
    if damaged := journal.load(executor):
        warn(f"{damaged} of the stored tiles ({stage.name}) were damaged, and are made again.")
    resumed = journal.finished
    with progress(stage.name, total, resumed, job.settings.quiet, job.settings.progress) as advance:

        def done(_: int, entry: Entry) -> None:
            journal.record(entry)
            advance()

        try:
            executor.run(_Recorded(stages.Retrying(stage), journal.keys), journal.remaining(), done)
        finally:
            journal.flush()
    return resumed, journal.clipped


def _check_space(report: Report, workspace: Workspace) -> None:
    if workspace.folder.path and not workspace.has_work():
        need = report.output_bytes + report.scratch_bytes
        free = shutil.disk_usage(workspace.folder.path).free
        if need > free:
            warn(f"The job may need {size_text(need)} of disk, and {size_text(free)} are free.")


@dataclass(frozen=True)
class Probe:
    """Run on each worker, to check that it sees the same input and work folder as the client."""

    source: FileSource
    fingerprint: str
    owner: Location | None = None
    token: bytes = b""

    def __call__(self) -> None:
        if self.source.fingerprint() != self.fingerprint:
            raise InputError("it finds another input under that name.")
        if self.owner and self.owner.read() != self.token:
            raise InputError("it finds another output under that name.")


@dataclass(frozen=True)
class _Recorded:
    """Runs a task, and returns its entry for the journal."""

    task: stages.Retrying
    keys: Keys

    def __call__(self, number: int) -> Entry:
        with checksums.recording() as written:
            clipped = self.task(number)
        return Entry(number, clipped, self.keys.text(written))

    def place(self, number: int) -> str:
        return self.task.place(number)


@dataclass(frozen=True)
class _Finish:
    """Writes the final file. It reads every pixel, so it runs on a worker."""

    sink: Sink
    provenance: Mapping[str, Any]

    def __call__(self, _: int) -> Location:
        return self.sink.finish(self.provenance)
