"""`--report FILE.html`: the same kind of page for a job that has run, or has been planned."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import cast

from tilerestore.core.planes import Array
from tilerestore.core.report import Report, outcome_rows, plan_rows
from tilerestore.core.windows import Window, shape_of, within
from tilerestore.errors import collect_warnings
from tilerestore.formats.base import FileSource
from tilerestore.formats.registry import open_source
from tilerestore.options.settings import Settings
from tilerestore.prepare.channel import examine
from tilerestore.prepare.request import requests_of
from tilerestore.preview import page
from tilerestore.preview.content import Content, ShownResult
from tilerestore.preview.diagnosis import Diagnosis
from tilerestore.preview.exact import ExactWindows
from tilerestore.preview.layers import MAX_LAYERS, Layer, layers_in
from tilerestore.preview.reading import with_cache
from tilerestore.preview.selection import PageSelection
from tilerestore.preview.timing import TimeBudget, in_order
from tilerestore.runtime.executors import Executor, Threads
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate
from tilerestore.tiling import staging
from tilerestore.tiling.restoration import Restoration

PATCHES_SHARE = 0.8
"""The share of the time budget and the page's size that goes to the patches."""
NO_PSF = "The PSF is not checked against the image. For that, give --psf as well as --model."


def report_page(
    report: Report, restoration: Restoration, region: Window, output: Location, settings: Settings
) -> str:
    opened, model = cast(FileSource, restoration.source), restoration.model
    source = staging.unstaged(opened) if staging.needs_staging(opened) else opened
    cached, origin = with_cache(source), locate(report.input)
    executor = Threads.of(settings.workers).limited_to(report.workers)
    offered = layers_in(region, source.info, model.counts)
    layers = offered[:MAX_LAYERS]
    with collect_warnings():  # The job has already shown these warnings.
        selection = PageSelection.of(
            opened, cached, region, layers, model.ndim, executor, origin.path is None
        )
        with _after(report, replace(restoration, source=cached), region, output) as read:
            selection, pictures = selection.first_pictures(
                read, executor, TimeBudget(model.ndim), PATCHES_SHARE
            )
        diagnoses = _diagnoses(replace(restoration, source=source), layers, settings, executor)
    notes = selection.omissions(offered, region)
    if has_steps := bool(list(restoration.steps)):
        notes.append("The pipeline's other steps change the pixels too, so there is no residual.")
    grids = [model.restorers[layer.number].describe().get("psf_grid") for layer in layers]
    result = ShownResult(report.method, "planned" if report.dry_run else "as written", pictures)
    return page.page_text(
        page.REPORT,
        origin.name,
        Content(selection, [result], diagnoses or [None] * len(layers), grids, not has_steps),
        summary="A dry run: no image was written." if report.dry_run else f"Written to {output}",
        warnings=report.warnings,
        notes=notes + [NO_PSF] * (not diagnoses),
        facts=plan_rows(report) + outcome_rows(report) + _for_a_paper(report),
    )


def _for_a_paper(report: Report) -> list[tuple[str, str]]:
    if "methods_text" not in report:
        return []
    references = [("reference", text) for text in report.references]
    return [("for a paper's methods", report.methods_text), *references]


@contextlib.contextmanager
def _after(
    report: Report, restoration: Restoration, region: Window, output: Location
) -> Iterator[Callable[[Window], Array]]:
    """Gives the z-y-x pixels of the result, for a window of the input."""
    if report.dry_run:
        yield ExactWindows(restoration).read
        return
    with contextlib.closing(open_source(output)) as written:
        if written.info.shape == shape_of(region):
            yield lambda window: written.read(within(window, region))[0, 0]
        else:  # The format does not keep the names of the axes.
            yield ExactWindows(restoration).read


def _diagnoses(
    restoration: Restoration, layers: Sequence[Layer], settings: Settings, executor: Executor
) -> list[Diagnosis | None]:
    """Check each layer's PSF. Empty if a saved model was given without its PSF."""
    source = restoration.source
    if settings.model and any(recipe.is_blind for recipe in settings.recipes(source.info)):
        return []
    requests = requests_of(settings, source.info)

    def diagnose(layer: Layer) -> Diagnosis | None:
        request = requests[layer.channel]
        with collect_warnings():
            if not (sampled := layer.sample(source, request.kernel, restoration.steps)):
                return None
            return Diagnosis.of_channel(examine(sampled.sample, request, sampled.planes), request)

    return in_order(executor, diagnose, layers)
