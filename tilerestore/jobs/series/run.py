"""Restore every image of a file: survey them, fit each group's model, run each image's job."""

import json
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from tilerestore.core import report as reports
from tilerestore.core.progress import announcements, say
from tilerestore.errors import InputError, collect_warnings, warn
from tilerestore.formats.base import OutputFormat
from tilerestore.formats.collection import Collection
from tilerestore.formats.registry import output_format
from tilerestore.jobs import finished
from tilerestore.jobs.file import run_job
from tilerestore.jobs.job import Job
from tilerestore.jobs.running import Probe
from tilerestore.jobs.series.images import Images, Outcome, Target
from tilerestore.jobs.series.models import model_of
from tilerestore.jobs.series.report import SeriesReport, failure_of, some_of
from tilerestore.jobs.series.store import Store
from tilerestore.jobs.series.survey import Survey, opened, survey_of
from tilerestore.jobs.workspace import OWNER, Workspace
from tilerestore.options.settings import ALL_SERIES, SERIES_PLACEHOLDER, Settings
from tilerestore.prepare import destinations, summary
from tilerestore.runtime.choice import executor_for
from tilerestore.runtime.executors import Executor
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate
from tilerestore.tiling.model import Model
from tilerestore.tiling.steps import NO_STEPS, Steps
from tilerestore.version import __version__

_APART = f"Put {SERIES_PLACEHOLDER} in its name, to get a file for each image"


def run_series(
    source: str | os.PathLike[str] | Location,
    output: str | os.PathLike[str] | Location,
    settings: Settings,
    steps: Steps = NO_STEPS,
    model: Model | None = None,
    in_batch: bool = False,
) -> reports.Report:
    start, output = time.perf_counter(), locate(output)
    collection = Collection.at(locate(source), settings.axes)
    if ALL_SERIES in collection.names:  # The first release picked it by that name.
        warn(f"{collection.location} has an image named 'all', so only that one is restored.")
        return run_job(source, output, settings, steps, model, in_batch)
    kind = output_format(output)
    if not kind.is_folder and not _is_pattern(output):
        raise InputError(f"{output} can hold only one image. {_APART}, or end it in .zarr.")
    with announcements(settings.quiet), collect_warnings(pass_on=True) as warnings:
        survey = survey_of(collection, kind, settings, steps, model)
        run = _Run(collection, survey, output, kind, settings, steps)
        try:
            run.restore(in_batch)
        finally:
            run.warn_of_images(warnings)
    report = run.report(seconds=round(time.perf_counter() - start, 3), warnings=warnings)
    if settings.report and not _is_pattern(settings.report) and (report.images or not in_batch):
        text = json.dumps(report, indent=2, allow_nan=False) + "\n"
        locate(settings.report).write(text.encode())
    if not settings.quiet and not settings.dry_run:
        say(str(report))
    return report


def _is_pattern(name: object) -> bool:
    return SERIES_PLACEHOLDER in str(name)


@dataclass
class _Run:
    collection: Collection
    survey: Survey
    output: Location
    format: OutputFormat
    settings: Settings
    steps: Steps
    models: list[Model] = field(default_factory=list)
    outcomes: dict[int, Outcome] = field(default_factory=dict)

    def restore(self, in_batch: bool) -> None:
        settings, survey = self.settings, self.survey
        self.outcomes = {index: Outcome(failure=text) for index, text in survey.failures.items()}
        if not survey.groups:
            self._raise_failures("")
        self._check_destinations()
        if _is_pattern(self.output):
            outputs = list(map(locate, self._filled(self.output)))
            self._restore_images(outputs, outputs[0].parent)
            self._raise_failures("The others are done, and the same command skips them.")
            return
        self._raise_failures(f"The output needs them all. {_APART} that can be restored.")
        index, prepared = survey.groups[0].members[0], survey.groups[0].prepared
        with collect_warnings(), opened(self.collection, index, settings) as first:
            job = Job(first, self.collection.location, self.output, self.format, prepared)
        store = Store(replace(job, is_collection=True), self.collection, survey)
        if in_batch and not settings.overwrite and finished.is_published(self.output):
            store.check_finished()
        elif settings.dry_run:
            self._restore_images([self.output / path for path in store.paths], self.output)
            self._raise_failures("")
        else:
            self._build(store)

    def _build(self, store: Store) -> None:
        with store.building() as workspace:
            if workspace.job:  # It has none if only publishing was left.
                outputs = [workspace.image / path for path in store.paths]
                self._restore_images(outputs, workspace.work, workspace)
                self._raise_failures(
                    f"The others wait in {workspace.folder}. Put that right, and run the same"
                    " command again."
                )

    def _check_destinations(self) -> None:
        settings, groups = self.settings, self.survey.groups
        inputs = [*self.survey.files, *destinations.named_inputs(settings), *self.steps.files()]
        if _is_pattern(self.output):
            destinations.check_apart(map(locate, self._filled(self.output)), inputs)
        if str(settings.report).lower().endswith(".html") and not _is_pattern(settings.report):
            raise InputError(f"An HTML report shows one image. {_APART}, or end it in .json.")
        if settings.save_model and len(groups) > 1:
            raise InputError(
                f"The images differ in channels, voxel size or optics, and need {len(groups)}"
                " models. Leave --save-model out, or pick one image with --series."
            )
        destinations.check_destinations(self.output, settings, inputs)

    def _filled(self, pattern: object) -> list[str]:
        names = self.collection.file_names()
        return [str(pattern).replace(SERIES_PLACEHOLDER, name) for name in names]

    def _restore_images(
        self, outputs: Sequence[Location], folder: Location, workspace: Workspace | None = None
    ) -> None:
        """The models are kept in `folder`."""
        settings, survey = self.settings, self.survey
        pages = self._filled(settings.report) if _is_pattern(settings.report) else None
        with executor_for(settings.scheduler, settings.workers) as executor:
            self._check_workers(executor, workspace)
            targets = {}
            for group in survey.groups:
                self.models.append(
                    model := model_of(group, survey, self.collection, folder, executor)
                )
                group.prepared.save_model(model)
                for index in group.members[: 1 if settings.dry_run else None]:
                    targets[index] = Target(outputs[index], pages[index] if pages else None, model)
            if workspace:
                workspace.keep()
            targets = dict(sorted(targets.items()))
            images = Images(
                self.collection, targets, self.format, settings, self.steps, bool(workspace)
            )
            images.run(survey, executor, self._recorder(outputs))

    def _check_workers(self, executor: Executor, workspace: Workspace | None) -> None:
        index = self.survey.groups[0].members[0]
        with collect_warnings(), opened(self.collection, index, self.settings) as image:
            probe = Probe(image, image.fingerprint())
            if workspace:
                probe = replace(probe, owner=workspace.folder / OWNER, token=workspace.token)
            executor.check(probe)

    def _recorder(self, outputs: Sequence[Location]) -> Callable[[int, Outcome], None]:
        def record(index: int, outcome: Outcome) -> None:
            if not (outcome.failure or self.settings.dry_run or outputs[index].exists()):
                raise InputError(
                    f"A worker wrote {outputs[index]} where the client cannot see it. Keep the"
                    " output on storage that all workers share, under the same path."
                )
            self.outcomes[index] = outcome

        return record

    def warn_of_images(self, given: Sequence[str]) -> None:
        """Give each of the images' warnings once, with the images that it is about."""
        remarks = ((i, text) for i, done in self.outcomes.items() for text in done.warnings)
        for text, titles in self._titles_by_text(remarks).items():
            if text not in given:
                is_general = len(titles) == len(self.collection.names)
                warn(text if is_general else f"{some_of(titles)}: {text}")

    def _titles_by_text(self, texts: Iterable[tuple[int, str]]) -> Mapping[str, list[str]]:
        titles: dict[str, list[str]] = {}
        for index, text in sorted(texts):
            title, root = self.collection.title(index), self.collection.location
            general = text.replace(str(root / title), str(root / "*"))
            titles.setdefault(general, []).append(title)
        return titles

    def _raise_failures(self, remedy: str) -> None:
        failures = [(index, done.failure) for index, done in self.outcomes.items() if done.failure]
        if failures:
            raise failure_of(self._titles_by_text(failures), len(self.collection.names), remedy)

    def report(self, **facts: object) -> SeriesReport:
        groups, count = self.survey.groups, len(self.collection.names)
        alike = {index: len(group.members) for group in groups for index in group.members}
        images = [
            reports.Report(done.report, series=self.collection.title(index), alike=alike[index])
            for index, done in sorted(self.outcomes.items())
            if done.report
        ]
        models = [
            fitted
            for group, model in zip(groups, self.models, strict=False)
            for fitted in summary.models_of(model, self.survey.inputs[group.members[0]])
        ]
        return SeriesReport(
            format=reports.FORMAT,
            version=reports.VERSION,
            software=f"tilerestore {__version__}",
            input=str(self.collection.location),
            output=str(self.output),
            dry_run=self.settings.dry_run,
            models=models,
            images=images,
            skipped=0 if self.settings.dry_run and images else count - len(images),
            **facts,
        )
