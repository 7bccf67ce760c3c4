"""Restoring the images, each as a job of its own that can be resumed or skipped."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from tilerestore.core.progress import progress, say
from tilerestore.core.report import Report, printable
from tilerestore.errors import InputError, TileError, collect_warnings
from tilerestore.formats.base import FileSource, OutputFormat
from tilerestore.formats.collection import Collection
from tilerestore.jobs import finished
from tilerestore.jobs.file import complete
from tilerestore.jobs.job import Job
from tilerestore.jobs.series.survey import Survey, opened
from tilerestore.options.settings import Settings
from tilerestore.prepare.fitting import FIT_MEMORY
from tilerestore.runtime.executors import Executor, Threads
from tilerestore.runtime.memory import PROCESS_MEMORY
from tilerestore.storage.locations import Location, partial_of
from tilerestore.tiling.model import Model
from tilerestore.tiling.stages import RESTORING
from tilerestore.tiling.steps import Steps

SMALL_IMAGE = 2**25
"""An image of up to so many pixels has too few tiles for many workers, so it is one task."""


@dataclass(frozen=True)
class Target:
    output: Location
    report: str | None
    model: Model


@dataclass(frozen=True)
class Outcome:
    """With neither a report nor a failure, the image was already finished."""

    report: Report | None = None
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Images:
    collection: Collection
    targets: Mapping[int, Target]
    format: OutputFormat
    settings: Settings
    steps: Steps
    in_workspace: bool
    """Whether the outputs lie in a folder of ours, where any that is out of date is replaced."""

    def run(self, survey: Survey, executor: Executor, done: Callable[[int, Outcome], None]) -> None:
        settings, count = self.settings, len(self.targets)
        at_once = self._at_once(survey, executor)
        if not at_once:
            for number, index in enumerate(self.targets, 1):
                self._say(number, index)
                done(index, self.restore(index, executor))
            return
        budget = settings.memory or executor.memory
        silent = replace(settings, quiet=True, progress=None, workers=1, memory=budget)
        numbers = itertools.count(1)
        with progress(RESTORING, count, 0, True, settings.progress) as advance:

            def ended(index: int, outcome: Outcome) -> None:
                done(index, outcome)
                self._say(next(numbers), index)
                advance()

            task = _ImageTask(replace(self, settings=silent))
            executor.limited_to(at_once).run(task, self.targets, ended)

    def _say(self, number: int, index: int) -> None:
        if not self.settings.quiet and not self.settings.dry_run:
            say(printable(f"[{number}/{len(self.targets)}] {self.collection.title(index)}"))

    def _at_once(self, survey: Survey, executor: Executor) -> int:
        """How many images to restore side by side; 0 to share out each one's tiles instead."""
        sizes = {index: math.prod(survey.inputs[index].shape) for index in self.targets}
        if self.settings.dry_run or len(sizes) < 2 or max(sizes.values()) > SMALL_IMAGE:
            return 0
        budget, needs, tiles = self.settings.memory or executor.memory, [FIT_MEMORY], [1]
        for group in survey.groups:
            index = max(group.members, key=sizes.__getitem__)
            with collect_warnings(), opened(self.collection, index, self.settings) as image:
                restoration = group.prepared.plan(image, self.targets[index].model, budget)
                needs.append(restoration.plan.task_memory)
                tiles.append(len(restoration.grid(group.prepared.region)))
        fitting = max((budget - PROCESS_MEMORY) // max(needs), 1)
        by_image, by_tile = executor.limited_to(fitting).workers, executor.workers
        return fitting if min(by_image, len(sizes)) >= min(by_tile, max(tiles)) else 0

    def restore(self, index: int, executor: Executor) -> Outcome:
        start = time.perf_counter()
        with collect_warnings() as warnings:
            try:
                with opened(self.collection, index, self.settings) as image:
                    job = self._job(index, image)
                    if self._is_finished(job):
                        return Outcome(warnings=warnings)
                    return Outcome(complete(job, executor, warnings, start), warnings=warnings)
            except (InputError, TileError, OSError) as error:
                return Outcome(failure=str(error), warnings=warnings)

    def _job(self, index: int, image: FileSource) -> Job:
        target, origin = self.targets[index], self.collection.location
        # The options of the fit were checked once for the group, and are now in its model.
        settings = replace(self.settings, restoration={}, channels={}, model=None, save_model=None)
        overwrite = settings.overwrite or self.in_workspace
        settings = replace(settings, series=index, report=target.report, overwrite=overwrite)
        job = Job.checked(
            image, origin, target.output, settings, self.steps, target.model, self.format
        )
        return replace(job, in_batch=True)

    def _is_finished(self, job: Job) -> bool:
        if not finished.is_published(job.output):
            return False
        if not self.in_workspace:
            if not self.settings.overwrite:
                finished.check_output(job)
            return not self.settings.overwrite
        partial_of(job.output).remove()  # A kill just after publishing leaves its lock.
        with contextlib.suppress(InputError):
            if finished.has_same_state(job):
                finished.check_output(job)
                return True
        job.output.remove()
        return False


@dataclass(frozen=True)
class _ImageTask:
    images: Images

    def __call__(self, index: int) -> Outcome:
        return self.images.restore(index, Threads(1, 1))

    def place(self, index: int) -> str:
        return self.images.collection.title(index)
