"""A job in JSON: the identity that a resumed run must match, its provenance and its report."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from tilerestore import report
from tilerestore.formats.base import FileSource
from tilerestore.formats.metadata import AXES, ImageInfo
from tilerestore.formats.storage import Location
from tilerestore.options import Settings, flags_text, option_text
from tilerestore.tiling.model import Model
from tilerestore.tiling.restoration import Restoration
from tilerestore.tiling.stages import scratch_bytes
from tilerestore.tiling.steps import Steps
from tilerestore.units import window_text
from tilerestore.version import __version__
from tilerestore.windows import Window

PROVENANCE_VERSION = 1
LARGEST_EMBEDDED_MODEL = 2**16
"""Characters. Past that, which takes a large 3-D PSF, an output holds the model's summary only."""
_SETTINGS_THAT_SHAPE_THE_OUTPUT = (
    "series", "axes", "nodata", "dtype", "levels", "compression", "zarr_version", "tile", "blend",
)  # fmt: skip


def identity_of(
    source: FileSource,
    origin: Location,
    region: Window,
    settings: Settings,
    recipes: Sequence[Mapping[str, Any]],
    steps: Steps,
) -> dict[str, str]:
    """All that decides the output's bits, by the name that the user knows it by."""
    identity = {"the input": source.fingerprint(), "--region": window_text(region, AXES)}
    # Two fields of one acquisition can have the same size and date. The rest of the path is left
    # out, since nodes may mount the storage in different places.
    identity["the input's name"] = "/".join(re.split(r"[/\\]", str(origin))[-2:])
    for name in _SETTINGS_THAT_SHAPE_THE_OUTPUT:
        if (value := getattr(settings, name)) is not None:
            identity[f"--{name.replace('_', '-')}"] = option_text(value)
    # The PSF's values count and its name does not, so a file may move.
    for key in sorted({key for recipe in recipes for key in recipe} - {"psf"}):
        values = (str(recipe.get(key)) for recipe in recipes)
        identity[f"--{key.removesuffix('_sha256')}"] = " ".join(values)
    if list(steps):
        identity["the pipeline's steps"] = " ".join(step.identity() for step in steps)
    return identity


def models_of(model: Model, info: ImageInfo) -> list[dict[str, Any]]:
    models = [m for m in model.describe() if not info.channel(m["channel"]).is_alpha]
    for fitted in models:
        if name := info.channel(fitted["channel"]).name:
            fitted["name"] = name
        if "repeat" in fitted:
            fitted["flags"] = flags_text(fitted["repeat"])
    return report.strict_json(models or model.describe())


def _headline(models: list[dict[str, Any]], key: str) -> Any:
    values = [fitted[key] for fitted in models]
    return values[0] if len(values) == 1 else values


def _method(models: list[dict[str, Any]]) -> str:
    return ", ".join(dict.fromkeys(fitted["method"] for fitted in models))


def provenance_of(restoration: Restoration, region: Window, source_name: str) -> dict[str, Any]:
    """Nothing in it depends on when or where the job ran, so equal jobs give equal files."""
    models = models_of(restoration.model, restoration.info)
    model = restoration.model.to_json()
    provenance = {
        "version": PROVENANCE_VERSION,
        "software": f"tilerestore {__version__}",
        "source": source_name,
        "region": window_text(region, restoration.info.axes),
        "method": _method(models),
        "psf": _headline(models, "psf"),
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
        "noise": _headline(models, "noise"),
        "psf": _headline(models, "psf"),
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
