"""A file's way through the product: open, fit, plan, restore tiles, blend, pyramid, publish."""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
import shutil
import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from tilerestore import description, destinations, fitting, saved_model
from tilerestore.errors import InputError, collect_warnings, warn
from tilerestore.formats import output_format
from tilerestore.formats.base import FileSource, Sink, Source
from tilerestore.formats.storage import Location, locate
from tilerestore.inputs import open_input, output_info
from tilerestore.options import Settings, parse_region
from tilerestore.progress import progress, say
from tilerestore.report import Report, outcome_rows, plan_rows, table_text
from tilerestore.tiling import pyramid, stages, staging
from tilerestore.tiling.executors import Executor, Threads, results_of
from tilerestore.tiling.model import Model
from tilerestore.tiling.plan import PROCESS_MEMORY, Plan, Planner, check_budget
from tilerestore.tiling.restoration import Restoration
from tilerestore.tiling.steps import NO_STEPS, Steps
from tilerestore.tiling.workspace import OWNER, Workspace
from tilerestore.units import size_text
from tilerestore.windows import shape_of

MUCH_CLIPPING = 0.02
SMALL_REGION = 1 / 16
"""A smaller share of a striped image is cheaper to read in place than to stage the whole for."""


def run_job(
    source: str | os.PathLike[str] | Location,
    output: str | os.PathLike[str] | Location,
    settings: Settings,
    steps: Steps = NO_STEPS,
    model: Model | None = None,
) -> Report:
    start = time.perf_counter()
    with (
        collect_warnings(pass_on=True) as warnings,
        contextlib.closing(open_input(source, settings)) as opened,
    ):
        job = Job(opened, locate(source), locate(output), settings, steps, model)
        with executor_for(settings) as executor:
            report = job.plan_only(executor) if settings.dry_run else job.run(executor)
        if (share := report.clipped_pixels / math.prod(report.shape)) > MUCH_CLIPPING:
            warn(
                f"{share:.0%} of the pixels left the range of {report.dtype}, so the total"
                " intensity is not kept. Use --dtype float32, and check that the PSF is not too"
                " wide."
            )
        report["seconds"] = round(time.perf_counter() - start, 3)
        report["warnings"] = list(dict.fromkeys([*report.get("warnings", ()), *warnings]))
        job.write_report(report)
    if not settings.quiet and not settings.dry_run:
        say(table_text(outcome_rows(report)))
    return report


@contextlib.contextmanager
def executor_for(settings: Settings) -> Iterator[Executor]:
    """The named cluster, or that of the active client, or else threads."""
    # No client can be active unless someone has imported its library.
    if settings.scheduler or ("distributed" in sys.modules and not settings.workers):
        from tilerestore.tiling.cluster import connect

        with connect(settings.scheduler) as cluster:
            yield cluster or Threads.of(None)
    else:
        yield Threads.of(settings.workers)


class Job:
    """Making one checks all that can be checked without reading a pixel."""

    def __init__(
        self,
        source: FileSource,
        origin: Location,
        output: Location,
        settings: Settings,
        steps: Steps,
        model: Model | None,
    ) -> None:
        self.source, self.origin, self.output = source, origin, output
        self.settings, self.steps = settings, steps
        self.region = parse_region(settings.region, source.info)
        self.result = output_info(source.info, self.region, settings.dtype)
        self.levels = pyramid.level_count(self.result.shape, settings.levels)
        self.format = output_format(output)
        self.format.check(self.result, settings.compression, settings.zarr_version)
        inputs = [*source.files(), *destinations.named_inputs(settings)]
        destinations.check_destinations(output, settings, inputs + steps.files())
        if settings.memory is not None:
            check_budget(settings.memory)
        for step in steps:
            step.check(source.info)
        self.model = saved_model.given_model(settings, source.info, model)
        self.requests = [] if self.model else fitting.requests_of(settings, source.info)
        fitting.explain_guesses(
            source.info, self.model.ndim if self.model else self.requests[0].kernel.ndim
        )
        self.restoration: Restoration | None = None

    def plan_only(self, executor: Executor) -> Report:
        budget = self.settings.memory or executor.memory
        source: Source = self.source
        if self._needs_staging():
            staging.staging_workers(source, budget, self.origin)
            source = staging.Unstaged(source)
        executor.check(_Probe(self.source, self.source.fingerprint()))
        self.restoration = self._planned(source, executor, budget)
        self._save_model(self.restoration.model)
        return self._report(self.restoration, executor, budget)

    def run(self, executor: Executor) -> Report:
        workspace = Workspace(self.output)
        identity = self._identity()
        if not workspace.has_job():
            destinations.check_replaceable(self.output, self.format, self.settings.overwrite)
        try:
            with workspace.held():
                self._enter(workspace, identity)
                if "report" not in workspace.job:
                    self._make(workspace, executor)
                report = Report(workspace.job["report"])
                self.restoration = self.restoration or self._stored(self.source, workspace.job)
                self._save_model(self.restoration.model)
                workspace.publish()
        except OSError as error:
            if error.errno not in stages.DISK_FULL:
                raise
            raise InputError(
                f"There is no space left for {self.output} ({error.strerror}). Free some, and run"
                f" the same command to carry on from {workspace.folder}."
            ) from error
        return report

    def _identity(self) -> dict[str, str]:
        recipes: Any = [request.record() for request in self.requests]
        if self.model:
            digest = hashlib.sha256(json.dumps(self.model.to_json()).encode()).hexdigest()
            recipes = [{"model": digest}]
        return description.identity_of(
            self.source, self.origin, self.region, self.settings, recipes, self.steps
        )

    def _enter(self, workspace: Workspace, identity: Mapping[str, str]) -> None:
        """Take up the stored job if it is this one, and otherwise begin."""
        stored = workspace.job.get("identity", {})
        changed = [key for key in {**identity, **stored} if identity.get(key) != stored.get(key)]
        if "report" in workspace.job:
            if not changed:
                workspace.job["report"]["tiles_resumed"] = workspace.job["report"]["tiles"]
                return
            workspace.publish()  # Another job was killed in the act, and its output is whole.
        elif changed and workspace.has_work() and not self.settings.overwrite:
            raise InputError(
                f"{workspace.folder} holds an unfinished job that differs in {', '.join(changed)}."
                " Run that job's command to finish it, or add --overwrite to discard it."
            )
        if changed:
            workspace.discard()
        if not workspace.job.get("in_place"):
            destinations.check_replaceable(self.output, self.format, self.settings.overwrite)
        if changed:
            remote_folder = self.output.path is None and self.format.is_folder
            workspace.start(identity, in_place=remote_folder and not self.output.exists())

    def _make(self, workspace: Workspace, executor: Executor) -> None:
        budget = self.settings.memory or executor.memory
        fingerprint = workspace.job["identity"]["the input"]
        executor.check(_Probe(self.source, fingerprint, workspace.folder / OWNER, workspace.token))
        source: Source = self.source
        if self._needs_staging():
            workers = staging.staging_workers(source, budget, self.origin)
            source = staged = staging.Staging(source, workspace.work / "staged")
            self._run_stage(staged, workspace, executor.limited_to(workers))
        with collect_warnings(pass_on=True) as warnings:
            if "plan" in workspace.job:
                restoration = self._stored(source, workspace.job)
                restoration.plan.check(budget)
            else:
                restoration = self._planned(source, executor, budget)
                plan = dataclasses.asdict(restoration.plan)
                workspace.save(model=restoration.model.to_json(), plan=plan, warnings=warnings)
        self.restoration = restoration
        report = self._report(restoration, executor, budget)
        report["warnings"] = workspace.job["warnings"]
        if not self.settings.quiet:
            say(table_text(plan_rows(report)))
        self._check_space(report, workspace)
        executor = executor.limited_to(report.workers)
        sink = self._restore(restoration, workspace, executor, report)
        if self.source.fingerprint() != fingerprint:
            workspace.discard()
            raise InputError(f"{self.origin} changed during the run. Run the command again.")
        workspace.still_ours()
        provenance = description.provenance_of(restoration, self.region, self.origin.name)
        if not self.settings.quiet and not self.format.is_folder:
            say(f"exporting: {self.output.name}")
        (result,) = results_of(executor, _Finish(sink, provenance), 1)
        if not workspace.job["in_place"]:  # Something may have appeared there in the meantime.
            destinations.check_replaceable(self.output, self.format, self.settings.overwrite)
        workspace.save(result=result.name, report=report)

    def _restore(
        self, restoration: Restoration, workspace: Workspace, executor: Executor, report: Report
    ) -> Sink:
        layout = pyramid.lay_out(
            self.result,
            stages.output_unit(restoration, self.region),
            self.format.stored_levels(self.result, self.levels),
            may_shard=self.format.is_folder and self.settings.zarr_version != "0.4",
        )
        sink = self.format.sink(
            workspace.image,
            self.result,
            layout.levels,
            level_count=self.levels,
            compression=self.settings.compression,
            zarr_version=self.settings.zarr_version,
        )
        scratch = workspace.work / "tiles"
        for stage in stages.stages_of(restoration, self.region, layout, sink, self.result, scratch):
            resumed, clipped = self._run_stage(stage, workspace, executor)
            report["clipped_pixels"] += clipped
            if stage.name == stages.RESTORING:
                report["tiles_resumed"] = resumed
        return sink

    def _run_stage(
        self, stage: stages.Stage, workspace: Workspace, executor: Executor
    ) -> tuple[int, int]:
        """Gives the tasks that were already done, and the pixels that saturated."""
        total = len(stage.grid)
        journal = workspace.journal(stage.name, total)
        resumed = journal.finished
        with progress(stage.name, total, resumed, self.settings.quiet) as advance:

            def done(number: int, clipped: int) -> None:
                journal.record(number, clipped)
                advance()

            try:
                executor.run(stages.Retrying(stage), journal.remaining(), done)
            finally:
                journal.flush()
        return resumed, journal.clipped

    def _needs_staging(self) -> bool:
        share = math.prod(shape_of(self.region)) / math.prod(self.source.info.shape)
        return staging.needs_staging(self.source, share <= SMALL_REGION)

    def _planned(self, source: Source, executor: Executor, budget: int) -> Restoration:
        model = self.model or fitting.fit_model(
            [source], self.requests, self.steps, executor, budget
        )
        planner = Planner(source, model, self.result.dtype, self.steps, self.settings.blend)
        plan = planner.plan(budget, self.settings.tile)
        return Restoration(source, model, plan, self.result.dtype, self.steps)

    def _stored(self, source: Source, job: Mapping[str, Any]) -> Restoration:
        model = Model.from_json(job["model"], f"The unfinished job of {self.output}")
        plan = Plan(
            tuple(job["plan"]["tile"]), tuple(job["plan"]["overlap"]), job["plan"]["task_memory"]
        )
        return Restoration(source, model, plan, self.result.dtype, self.steps)

    def _report(self, restoration: Restoration, executor: Executor, budget: int) -> Report:
        cluster, workers = not isinstance(executor, Threads), executor.workers
        if not cluster:
            workers = restoration.plan.workers_within(budget, workers)
            if self.settings.workers and workers < self.settings.workers:
                warn(
                    f"A budget of {size_text(budget)} has room for only {workers} of the --workers."
                )
        fit_peak = PROCESS_MEMORY + fitting.fit_memory(self.requests, self.source.info)
        report = description.planned_report(
            restoration,
            self.region,
            self.result,
            self.levels,
            input=str(self.origin),
            output=str(self.output),
            dry_run=self.settings.dry_run,
            cluster=cluster,
            workers=workers,
            memory=max(restoration.plan.peak_memory(workers), fit_peak),
        )
        info = self.source.info
        report["scratch_bytes"] += (
            self._needs_staging() * math.prod(info.shape) * info.dtype.itemsize
        )
        report["scratch_bytes"] += 0 if self.format.is_folder else report.output_bytes
        return report

    def _check_space(self, report: Report, workspace: Workspace) -> None:
        if workspace.folder.path and not workspace.has_work():
            need, free = (
                report.output_bytes + report.scratch_bytes,
                shutil.disk_usage(workspace.folder.path).free,
            )
            if need > free:
                warn(f"The job may need {size_text(need)} of disk, and {size_text(free)} are free.")

    def _save_model(self, model: Model) -> None:
        if self.settings.save_model:
            saved_model.save_model(model, self.settings.save_model)

    def write_report(self, report: Report) -> None:
        if not self.settings.report:
            return
        if self.settings.report.lower().endswith(".html"):
            from tilerestore.preview import report_page

            assert self.restoration is not None
            unstaged = dataclasses.replace(self.restoration, source=self.source)
            text = report_page(report, unstaged, self.region, self.output, self.settings)
        else:
            text = json.dumps(report, indent=2, allow_nan=False) + "\n"
        locate(self.settings.report).write(text.encode())


@dataclass(frozen=True)
class _Probe:
    """Fails on a worker that sees another input than the client, or not its work folder."""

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
class _Finish:
    """The export reads every pixel, so it too runs on a worker."""

    sink: Sink
    provenance: Mapping[str, Any]

    def __call__(self, _: int) -> Location:
        return self.sink.finish(self.provenance)
