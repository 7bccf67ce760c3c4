"""Estimate the time, memory and disk space that a variant needs on the whole image."""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from tilerestore.core.windows import whole
from tilerestore.prepare import summary
from tilerestore.prepare.fitting import planned_peak
from tilerestore.prepare.inputs import output_info
from tilerestore.prepare.request import Request
from tilerestore.preview.layers import layer_count
from tilerestore.preview.variant_runs import VariantRun
from tilerestore.tiling import pyramid

START_SECONDS = 1.0
STORAGE_RATE = 2e8
"""Bytes a second that one core decodes, or reduces, compresses and writes, on a local disk."""


class Costs(NamedTuple):
    seconds: float
    memory: int
    disk: int
    """Bytes before compression, including scratch space."""
    workers: int


def costs_of(
    run: VariantRun, requests: Sequence[Request], workers: int, budget: int, staged: bool
) -> Costs:
    restoration = run.restoration
    info, plan, model = restoration.info, restoration.plan, restoration.model
    region = whole(info.shape)
    output = output_info(info, region, restoration.dtype.name)
    levels = pyramid.level_count(output.shape, None)
    report = summary.planned_report(restoration, region, output, levels)
    stored = math.prod(info.shape) * info.dtype.itemsize
    scratch = report.scratch_bytes + staged * stored
    workers = plan.workers_within(budget, workers)

    halo = (0,) * (5 - model.ndim) + model.halo
    axes = zip(info.shape, restoration.grid(region).spans, halo, plan.overlap, strict=True)
    solved = math.prod(size + 2 * (len(span) - 1) * (h + o) for size, span, h, o in axes)
    restoring = solved * statistics.fmean(run.windows.seconds_per_pixel.values())
    moving = (stored + report.output_bytes + 2 * scratch) / STORAGE_RATE
    fits = layer_count(info, model.counts)
    fitting = statistics.fmean(fit.seconds for fit in run.fits) * math.ceil(fits / workers)
    seconds = START_SECONDS + fitting + (restoring + moving) / min(workers, report.tiles)
    asked = [dataclasses.replace(request, method=run.variant.method) for request in requests]
    memory = planned_peak(asked, restoration, report.tiles, workers, budget)
    return Costs(seconds, memory, report.output_bytes + scratch, workers)
