"""The pipeline: what it describes, and running it over its inputs."""

import contextlib
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, Unpack

from tilerestore.core.progress import say
from tilerestore.core.report import Report, printable
from tilerestore.errors import InputError, TileError
from tilerestore.formats.registry import open_source, output_format
from tilerestore.jobs.dispatch import run_file
from tilerestore.jobs.finished import check_finished, is_published
from tilerestore.options.keywords import PathLike, PipelineOptions, with_keywords
from tilerestore.options.settings import Settings
from tilerestore.options.spelling import KEYWORDS, PIPELINE_KEYS, keep_verbatim, spelled_as
from tilerestore.pipeline import names
from tilerestore.pipeline.correction import Correction, parse_correction
from tilerestore.pipeline.custom import CustomStep, Step
from tilerestore.pipeline.file import read_pipeline
from tilerestore.pipeline.sharing import shared_model
from tilerestore.prepare import destinations, saved_model
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate
from tilerestore.tiling.model import Model
from tilerestore.tiling.steps import PlaneStep, Steps


@dataclass(frozen=True)
class Pipeline:
    """A batch of images, each corrected and restored in one pass. See also `from_file`.

    Parameters
    ----------
    input
        A glob pattern, or a list of them.
    output
        A pattern with ``{stem}``, ``{name}`` or ``{parent}`` of each input.
    restore
        The keywords of `restore_file`. ``report`` and ``save_model`` are patterns too.
    correct
        ``dark`` and ``flat`` (image files) and ``offset`` (a number, or one per channel).
    channels
        Each channel's overrides of ``restore``, by channel name or index.
    steps
        Your own functions, each a `Step`.
    share_model
        Fit one model on a sample of the whole batch, so that all its images match.

    Raises
    ------
    InputError
        If an argument or an option is not valid. No file is read until `run`.

    Examples
    --------
    >>> pipeline = tilerestore.Pipeline("raw/*.tif", "out/{stem}.zarr", {"psf": "gaussian:1"})
    >>> pipeline.output
    'out/{stem}.zarr'
    """

    input: PathLike | Sequence[PathLike]
    output: PathLike
    restore: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    correct: Mapping[str, Any] = field(default_factory=dict)
    channels: Mapping[int | str, Mapping[str, Any]] = field(default_factory=dict)
    steps: Sequence[Step] = ()
    share_model: bool = False

    def __post_init__(self) -> None:
        for name, paths in (("input", self._patterns or [None]), ("output", [self.output])):
            if not all(isinstance(path, str | os.PathLike) and path for path in paths):
                raise InputError(f"{name} is {getattr(self, name)!r}. Give a path or a pattern.")
        if not isinstance(self.share_model, bool):
            raise InputError(f"share_model is {self.share_model!r}. Give true or false.")
        if not all(isinstance(step, Step) for step in self.steps):
            raise InputError("Give each of steps as tilerestore.Step(function, halo=...).")
        parse_correction(self.correct)
        with spelled_as(KEYWORDS, self.restore, self.channels):
            self._settings({})

    @classmethod
    def from_file(cls, path: PathLike) -> "Pipeline":
        """Read a pipeline file. The Python files that its steps name are imported, and so run.

        Parameters
        ----------
        path
            A TOML file. The paths in it are relative to its folder.

        Returns
        -------
        Pipeline
            Validated, and ready to `run`.

        Raises
        ------
        InputError
            If the file cannot be read, or has a wrong key or value.

        Examples
        --------
        >>> lines = ['input = "*.tif"', 'output = "{stem}.zarr"', "[restore]", 'psf = "airy:3"']
        >>> with open("batch.toml", "w") as file:
        ...     print(*lines, sep="\\n", file=file)
        >>> tilerestore.Pipeline.from_file("batch.toml").restore
        {'psf': 'airy:3'}
        """
        with spelled_as(PIPELINE_KEYS, path):
            try:
                return cls(**read_pipeline(Path(path)))
            except InputError as error:
                error.args = (f"{os.fspath(path)}: {error}",)
                raise

    @with_keywords
    def run(self, **options: Unpack[PipelineOptions]) -> list[Report]:
        """Restore each input that has no output yet. Keywords override those of ``restore``.

        Parameters
        ----------
        {options}

        Returns
        -------
        list of Report
            One for each image that was restored. Finished outputs are skipped, and have none.

        Raises
        ------
        InputError
            If the batch cannot start, or after the last image if any failed. It lists them all:
            a bad file does not stop the others. An output that was made from another input or
            with other settings counts as a failure, unless ``overwrite`` is set.

        Examples
        --------
        >>> np.save("day1.npy", np.random.default_rng(0).normal(100, 5, (64, 64)))
        >>> pipeline = tilerestore.Pipeline("day*.npy", "{stem}.zarr", {"psf": "gaussian:1"})
        >>> len(pipeline.run(method="wiener")), len(pipeline.run(method="wiener"))
        (1, 0)
        """
        given = (*self._patterns, self.output, self.restore, self.correct, self.channels, options)
        with spelled_as(KEYWORDS, given):
            return self._run(self._settings(options))

    def _run(self, settings: Settings) -> list[Report]:
        with self._steps() as steps:
            outputs = self._outputs(settings, steps)
            model = None
            if self.share_model and not settings.model:
                model, settings = (
                    self._share(outputs, settings, steps),
                    replace(settings, save_model=None),
                )
            reports, failures, skipped = [], [], 0
            for number, (source, output) in enumerate(outputs.items(), 1):
                try:
                    if not (settings.all_series or settings.overwrite) and is_published(output):
                        check_finished(source, output, settings, steps, model)
                        skipped += 1
                        continue
                    if not settings.quiet:
                        say(printable(f"[{number}/{len(outputs)}] {source}"))
                    own = _for(source, settings)
                    report = run_file(source, output, own, steps, model, in_batch=True)
                    reports += report.get("images", [report])
                    skipped += report.get("skipped", 0)
                except (InputError, TileError, OSError) as error:
                    failures.append(f"  {source.name}: {error}")
        summary = (
            f"{len(reports)} {'planned' if settings.dry_run else 'restored'},"
            f" {skipped} skipped as finished, {len(failures)} failed"
        )
        if failures:
            raise InputError("\n".join([summary + ":", *failures]))
        if not settings.quiet:
            say(summary + ".")
        return reports

    @property
    def _patterns(self) -> list[Any]:
        return list(self.input) if isinstance(self.input, list | tuple) else [self.input]

    def _settings(self, overrides: Mapping[str, Any]) -> Settings:
        given = {"channels": self.channels, **self.restore}
        if self.channels and "channels" in self.restore:
            raise InputError("channels is given twice, once under restore. Keep one.")
        if overrides.get("scheduler") or overrides.get("workers"):
            given |= {"scheduler": None, "workers": None}
        return Settings.of(given | {k: v for k, v in overrides.items() if v is not None})

    @contextlib.contextmanager
    def _steps(self) -> Iterator[Steps]:
        fused: dict[str, list[PlaneStep]] = {"before": [], "after": []}
        with contextlib.ExitStack() as stack:
            if self.correct:
                correction = Correction(**parse_correction(self.correct))
                fused["before"].append(stack.enter_context(contextlib.closing(correction)))
            for step in self.steps:
                fused[step.when].append(CustomStep(step))
            yield Steps(**fused)

    def _outputs(self, settings: Settings, steps: Steps) -> dict[Location, Location]:
        """Map each input to its output, and check the batch as a whole before any work."""
        frames = [*steps.files(), *destinations.named_inputs(settings)]
        found = names.find_inputs(map(os.fspath, self._patterns))
        keep_verbatim(*map(str, found))
        skipped = _keys(frames)
        outputs = {
            source: locate(names.fill(os.fspath(self.output), source, settings.all_series))
            for source in found
            if not skipped & _keys([source])
        }
        written = _keys([*outputs.values(), *names.fitting_series(outputs.values(), outputs)])
        for earlier in [source for source in outputs if written & _keys([source])]:
            if _keys([earlier]) & _keys([outputs[earlier]]) or not _is_ours(earlier):
                raise InputError(
                    f"{earlier} is both an input and an output. Change the output pattern."
                )
            del outputs[earlier]
        if not outputs:
            raise InputError("The input matches only the pipeline's own files. Check the pattern.")
        for pattern in (self.output, settings.report, not self.share_model and settings.save_model):
            if pattern:
                targets = {
                    s: names.fill(os.fspath(pattern), s, settings.all_series) for s in outputs
                }
                names.check_distinct(targets)
                destinations.check_apart(map(locate, targets.values()), [*outputs, *frames])
        output_format(next(iter(outputs.values())))
        return outputs

    def _share(
        self, outputs: Mapping[Location, Location], settings: Settings, steps: Steps
    ) -> Model | None:
        first = next(iter(outputs.values()))
        destinations.check_destinations(first, settings, list(outputs))
        model = shared_model(outputs, list(map(os.fspath, self._patterns)), settings, steps)
        if model and settings.save_model:
            saved_model.save_model(model, settings.save_model)
        return model


def _for(source: Location, settings: Settings) -> Settings:
    report, model = (
        name and names.fill(name, source, settings.all_series)
        for name in (settings.report, settings.save_model)
    )
    return replace(settings, report=report, save_model=model)


def _keys(locations: Iterable[Location]) -> set[Hashable]:
    return {key for location in locations for key in destinations.identities(location)}


def _is_ours(image: Location) -> bool:
    with (
        contextlib.suppress(InputError),
        contextlib.closing(open_source(image, series=0)) as source,
    ):
        return "made by" in source.facts()
    return False
