"""`tilerestore preview`: the user's own choice and some alternatives, tried on a few patches."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from tilerestore.core.progress import say
from tilerestore.core.psf_words import psf_in_words
from tilerestore.core.report import printable
from tilerestore.core.units import shape_text, size_text, time_text
from tilerestore.errors import collect_warnings, warn
from tilerestore.formats.base import FileSource
from tilerestore.formats.common.metadata import AXES, ImageInfo
from tilerestore.options.settings import Settings
from tilerestore.prepare import destinations, fitting
from tilerestore.prepare.inputs import open_input
from tilerestore.prepare.preparation import Preparation
from tilerestore.prepare.request import explain_guesses
from tilerestore.preview import page
from tilerestore.preview.blur_map import unfollowed_grid
from tilerestore.preview.comparison import VariantComparison
from tilerestore.preview.content import Content, ShownResult
from tilerestore.preview.costs import costs_of
from tilerestore.preview.diagnosis import Diagnosis
from tilerestore.preview.layers import MAX_LAYERS, Layer, Sampled, layers_in
from tilerestore.preview.reading import with_cache
from tilerestore.preview.selection import PageSelection
from tilerestore.preview.timing import TimeBudget, in_order
from tilerestore.preview.variant_runs import TimedFit, VariantPlanner, VariantRun, fit_variant
from tilerestore.preview.variants import Variant, alternatives, own_variant
from tilerestore.runtime.executors import Executor, Threads
from tilerestore.runtime.memory import PROCESS_MEMORY
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate
from tilerestore.tiling import staging
from tilerestore.tiling.sampler import model_counts
from tilerestore.tiling.steps import NO_STEPS

FITTING_SHARE = 0.7
"""No further channel is fitted once this share of the time budget is spent."""
OWN_SHARE = 0.5
"""The share of the time budget and the page's size that goes to the user's own settings."""
TILE_REMARK = (
    "With --tile the run gives exactly these pixels. Without it the run may be faster, and its"
    " pixels will differ slightly."
)


def write_preview(
    source: str | os.PathLike[str], output: str | os.PathLike[str], settings: Settings
) -> None:
    target = locate(output)
    with (
        collect_warnings(pass_on=True) as warnings,
        contextlib.closing(open_input(source, settings)) as opened,
    ):
        inputs = [*opened.files(), *destinations.named_inputs(settings)]
        _check_destination(target, inputs, settings.overwrite)
        text = _Preview(opened, source, settings).page(warnings)
    _check_destination(target, inputs, settings.overwrite)  # A file may have appeared since.
    target.write(text.encode())
    if not settings.quiet:
        say(f"Open {printable(str(target))} in a browser.")


def _check_destination(target: Location, inputs: list[Location], overwrite: bool) -> None:
    destinations.check_file(target, "a preview", (".html",), inputs, overwrite, page.is_preview)


class _FittedLayer(NamedTuple):
    layer: Layer
    sample: Sampled | None
    fit: TimedFit
    diagnosis: Diagnosis | None


class _Preview:
    """Makes one preview page. The constructor validates the options, and reads no pixels."""

    def __init__(
        self, opened: FileSource, path: str | os.PathLike[str], settings: Settings
    ) -> None:
        self.opened, self.settings, self.origin = opened, settings, locate(path)
        self.path = os.fspath(path) if self.origin.path else str(self.origin)
        self.info = info = opened.info
        self.prepared = prepared = Preparation.of(settings, info)
        self.region, self.requests, self.ndim = prepared.region, prepared.requests, prepared.ndim
        self.threads = Threads.of(settings.workers)
        self.budget = prepared.budget(self.threads)
        explain_guesses(info, self.ndim)
        self.staged = staging.needs_staging(opened)
        workers = (self.budget - PROCESS_MEMORY) // fitting.FIT_MEMORY
        if self.staged:
            workers = min(workers, staging.staging_workers(opened, self.budget, self.origin))
        self.executor: Executor = self.threads.limited_to(workers)
        self.source = staging.unstaged(opened) if self.staged else opened
        self.variant, self.clock = own_variant(settings), TimeBudget(self.ndim)

    def page(self, warnings: list[str]) -> str:
        offered = layers_in(self.region, self.info, model_counts(self.info, self.ndim))
        self._say("fitting")
        fitted = self._fit(offered[:MAX_LAYERS])
        layers, samples, fits, diagnoses = zip(*fitted, strict=True)
        cached, remote = with_cache(self.source), self.origin.path is None
        planner = VariantPlanner(cached, self.prepared, layers, samples, self.budget)
        own = planner.planned(self.variant, fits)
        for message in [*own.warnings, *(d for each in diagnoses if each for d in each.doubts)]:
            warn(message)
        self._say("restoring patches")
        workers = own.restoration.plan.workers_within(self.budget, self.executor.workers)
        executor = self.executor.limited_to(workers)
        selection = PageSelection.of(
            self.opened, cached, self.region, layers, self.ndim, executor, remote
        )
        selection, own.pictures = selection.first_pictures(
            own.windows.read, executor, self.clock, OWN_SHARE
        )
        grids = in_order(executor, self._grid, fits)
        variants = alternatives(self.variant)
        outcomes = VariantComparison(planner, selection, own, self.clock).run(variants, executor)
        runs = _arranged(own, outcomes)
        for run in runs:
            run.windows.time_again(selection.windows(selection.spots[0]))
        results = [self._result(run, own) for run in runs]
        notes = selection.omissions(offered, self.region) + _skipped(variants, outcomes)
        psf = psf_in_words(fits[0].restorer.describe().get("psf", "delta"))
        return page.page_text(
            page.PREVIEW,
            self.origin.name,
            Content(selection, results, diagnoses, grids),
            summary=f"{_image_text(self.info)}, PSF {psf}",
            warnings=warnings,
            notes=notes,
            facts=[],
        )

    def _say(self, step: str) -> None:
        if not self.settings.quiet:
            say(f"preview: {step}")

    def _fit(self, layers: Sequence[Layer]) -> list[_FittedLayer]:
        needed = layers[: 3 if self.info.is_rgb else 1]

        def fit(layer: Layer) -> _FittedLayer | None:
            if layer not in needed and self.clock.spent > FITTING_SHARE * self.clock.allowed:
                return None
            request = self.requests[layer.channel]
            with collect_warnings() as warnings:
                sample = layer.sample(self.source, request.kernel, NO_STEPS)
            own = fit_variant(self.variant, sample, request)
            own.warnings.extend(warnings)
            diagnosis = Diagnosis.of_channel(own.examined, request) if own.examined else None
            return _FittedLayer(layer, sample, own, diagnosis)

        return [fitted for fitted in in_order(self.executor, fit, layers) if fitted]

    def _grid(self, fit: TimedFit) -> Mapping[str, Any] | None:
        """The run's own grid of PSFs, or else one that a quick look at a plane finds."""
        if grid := fit.restorer.describe().get("psf_grid"):
            return grid
        has_time = self.clock.spent < FITTING_SHARE * self.clock.allowed
        return (
            unfollowed_grid(fit.examined) if fit.examined and self.ndim == 2 and has_time else None
        )

    def _result(self, run: VariantRun, own: VariantRun) -> ShownResult:
        variant = run.variant
        costs = costs_of(
            run, self.prepared.requests, self.threads.workers, self.budget, self.staged
        )
        stem = re.sub(r"(\.ome)?\.\w+$", "", self.origin.name, flags=re.IGNORECASE)
        described = [fit.restorer.describe() for fit in run.fits]
        reasons = (text for d in described for text in (d.get("reason"), *d.get("notes", ())))
        remarks = [*dict.fromkeys(filter(None, reasons))] if run is own else []
        remarks += [message for message in run.warnings if message not in own.warnings]
        return ShownResult(
            variant.method,
            variant.label,
            run.pictures,
            [
                ("Time", f"about {_rough(costs.seconds)}"),
                ("Memory", size_text(costs.memory)),
                ("Disk", size_text(costs.disk)),
            ],
            variant.command(self.path, f"{stem}-restored.zarr", self.settings, run.tile),
            [f"Estimated for --workers {costs.workers}.", *remarks]
            + [TILE_REMARK] * bool(run.tile),
        )


def _arranged(own: VariantRun, outcomes: Sequence[VariantRun | str]) -> list[VariantRun]:
    """The user's own choice, and then method by method from smooth to sharp."""
    runs = [outcome for outcome in outcomes if isinstance(outcome, VariantRun)]
    methods = [run.variant.method for run in (own, *runs)]
    return [
        own,
        *sorted(runs, key=lambda t: (methods.index(t.variant.method), *t.variant.sharpness)),
    ]


def _skipped(variants: Sequence[Variant], outcomes: Sequence[VariantRun | str]) -> list[str]:
    skipped: dict[str, dict[str, list[Variant]]] = {}
    for variant, outcome in zip(variants, outcomes, strict=True):
        if isinstance(outcome, str):
            skipped.setdefault(outcome, {}).setdefault(variant.method, []).append(variant)
    notes = []
    for reason, methods in skipped.items():
        names = "; ".join(
            f"{method} at {' or '.join(v.label for v in sorted(some, key=lambda v: v.sharpness))}"
            for method, some in methods.items()
        )
        remedy = "To see one, give --method, --strength or --psf-scale."
        notes.append(f"Not shown, {reason}: {names}. {remedy}")
    return notes


def _rough(seconds: float) -> str:
    return time_text(float(f"{seconds:.2g}")) if seconds >= 90 else f"{seconds:.0f} s"


def _image_text(info: ImageInfo) -> str:
    axes = [axis for axis in AXES if axis in info.axes]
    shape = shape_text([info.shape[AXES.index(axis)] for axis in axes])
    return f"{shape} ({''.join(axes).upper()}), {info.dtype}"
