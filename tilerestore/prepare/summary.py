"""A restoration in JSON: its provenance and its report."""

import json
import math
from typing import Any

from tilerestore.core import report
from tilerestore.core.units import window_text
from tilerestore.core.windows import Window
from tilerestore.formats.common.metadata import AXES, ImageInfo
from tilerestore.options.table import flags_text
from tilerestore.prepare.saved_model import document_of
from tilerestore.tiling.model import Model
from tilerestore.tiling.restoration import Restoration
from tilerestore.tiling.stages import scratch_bytes
from tilerestore.version import __version__

PROVENANCE_VERSION = 1
LARGEST_EMBEDDED_MODEL = 2**16
"""In characters of JSON. A larger model, as with a big 3-D PSF, is only summarised in outputs."""


def models_of(model: Model, info: ImageInfo) -> list[dict[str, Any]]:
    models = [m for m in model.describe() if not info.channel(m["channel"]).is_alpha]
    for fitted in models:
        if name := info.channel(fitted["channel"]).name:
            fitted["name"] = name
        if "repeat" in fitted:
            fitted["flags"] = flags_text(fitted["repeat"])
    return report.strict_json(models or model.describe())


def _one_or_list(models: list[dict[str, Any]], key: str) -> Any:
    values = [fitted[key] for fitted in models]
    return values[0] if len(values) == 1 else values


def _method(models: list[dict[str, Any]]) -> str:
    return ", ".join(dict.fromkeys(fitted["method"] for fitted in models))


def provenance_of(restoration: Restoration, region: Window, source_name: str) -> dict[str, Any]:
    """The record kept in an output. It has no date or host, so equal jobs give equal files."""
    models = models_of(restoration.model, restoration.info)
    model = document_of(restoration.model)
    provenance = {
        "version": PROVENANCE_VERSION,
        "software": f"tilerestore {__version__}",
        "source": source_name,
        "region": window_text(region, restoration.info.axes),
        "method": _method(models),
        "psf": _one_or_list(models, "psf"),
        "requested": restoration.model.recipes,
        "steps": [step.identity() for step in restoration.steps],
        "tile": restoration.plan.tile[-restoration.model.ndim :],
        "blend": restoration.plan.blend,
        "fitted": models,
        "model": model if len(json.dumps(model)) <= LARGEST_EMBEDDED_MODEL else None,
    }
    return report.strict_json(provenance)


def planned_report(
    restoration: Restoration, region: Window, output: ImageInfo, levels: int, /, **facts: Any
) -> report.Report:
    model, plan = restoration.model, restoration.plan
    models = models_of(model, restoration.info)
    tile = plan.tile[-model.ndim :]
    axes = "".join(axis for axis in AXES if axis in output.axes)
    pyramid = sum(4.0**-level for level in range(levels))
    planned = {
        "format": report.FORMAT,
        "version": report.VERSION,
        "software": f"tilerestore {__version__}",
        "axes": axes,
        "shape": [output.shape[AXES.index(axis)] for axis in axes],
        "dtype": output.dtype.name,
        "region": window_text(region, axes),
        "levels": levels,
        "method": _method(models),
        "noise": _one_or_list(models, "noise"),
        "psf": _one_or_list(models, "psf"),
        "models": models,
        "tile": tile[-1],
        "tile_shape": list(map(min, tile, restoration.info.shape[-model.ndim :])),
        "halo": max(model.halo),
        "halo_shape": model.halo,
        "blend": plan.blend,
        "tiles": len(restoration.grid(region)),
        "task_memory": plan.task_memory,
        "output_bytes": round(math.prod(output.shape) * output.dtype.itemsize * pyramid),
        "scratch_bytes": scratch_bytes(restoration, region),
        "tiles_resumed": 0,
        "clipped_pixels": 0,
        "seconds": 0.0,
    }
    return report.Report(report.strict_json(planned | facts))
