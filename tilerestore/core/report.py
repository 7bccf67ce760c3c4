"""What a job planned and what it did."""

import html
import json
import math
from typing import Any

from tilerestore.core.psf_words import psf_in_words
from tilerestore.core.units import shape_text, size_text, time_text

FORMAT = "tilerestore-report"
VERSION = 1


class Report(dict[str, Any]):
    """A job's plan and outcome: a dict of JSON values, which can also be read as attributes.

    It prints as a short table, and shows as one in a notebook. The reference lists its keys.

    Attributes
    ----------
    method, noise, psf, models
        What was fitted.
    input, output, shape, dtype, tiles, memory
        What was planned.
    seconds, clipped_pixels, warnings
        What happened.

    Examples
    --------
    >>> np.save("field.npy", np.random.default_rng(0).normal(100, 5, (64, 64)))
    >>> report = tilerestore.restore_file(
    ...     "field.npy", "field.zarr", "gaussian:1", method="wiener", dry_run=True
    ... )
    >>> report.method, report["tiles"]
    ('wiener', 1)
    """

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def _rows(self) -> list[tuple[str, str]]:
        return plan_rows(self) + outcome_rows(self)

    def __str__(self) -> str:
        return table_text(self._rows())

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left">{html.escape(label)}</th>'
            f'<td style="text-align:left">{html.escape(value)}</td></tr>'
            for label, value in self._rows()
        )
        title = "Plan" if self["dry_run"] else "Report"
        return f"<table><caption>{title}</caption>{rows}</table>"


def strict_json(value: Any) -> Any:
    """Convert to plain JSON values. Arrays become lists, and NaN and infinity become None."""
    text = json.dumps(value, default=lambda item: item.tolist())
    return json.loads(text, parse_constant=lambda _: None)


def table_text(rows: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {printable(value)}" for label, value in rows)


def printable(text: str) -> str:
    """Escape control characters, so that a name from a file cannot control the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def plan_rows(report: Report) -> list[tuple[str, str]]:
    image = f"{shape_text(report.shape)} ({report.axes.upper()}), {report.dtype}"
    levels = f"{report.levels} level{'s' * (report.levels > 1)}"
    tiles = (
        f"{report.tiles:,} of {shape_text(report.tile_shape)}, halo"
        f" {shape_text(report.halo_shape)}, joined by {report.blend}"
    )
    workers = f"{report.workers} worker{'s' * (report.workers > 1)}"
    memory = f"at most {size_text(report.memory)} on {workers}"
    if report.cluster:
        memory = f"at most {size_text(report.task_memory)} a task, on a cluster of {workers}"
    disk = (
        f"{size_text(report.output_bytes)} of output, {size_text(report.scratch_bytes)} of scratch"
    )
    return [
        ("input", report.input),
        ("output", f"{report.output}: {image}, {levels}"),
        *model_rows(report.models),
        ("tiles", tiles),
        ("memory", memory),
        ("disk", disk + ", before compression"),
    ]


def model_rows(models: list[dict[str, Any]], most: int = 8) -> list[tuple[str, str]]:
    rows = []
    for model in models[:most]:
        place = " ".join(f"{key} {model[key]}" for key in ("t", "channel", "z") if key in model)
        name = f"{model['name']}: " if model.get("name") else ""
        fitted = f"{name}{model['method']}, noise {model['noise']:.3g}"
        fitted += f", PSF {psf_in_words(model['psf'])}"
        if "iterations" in model:
            fitted += f", {model['iterations']} iterations"
        rows.append((place if len(models) > 1 else "method", fitted))
        if "reason" in model:
            rows.append(("", model["reason"]))
        rows += [("", note) for note in (*model.get("notes", ()), _repairs(model)) if note]
        for part in (model, *model.get("parts", ())):
            rows += [("", remark) for remark in part.get("remarks", ())]
    if len(models) > most:
        rows.append(("", f"and {len(models) - most} more, which the full report lists"))
    return rows


def _repairs(model: dict[str, Any]) -> str:
    flaws, kinds = model.get("flaws", {}), model.get("repair", ())
    found = [
        f"{flaws[kind]:,} {words}"
        for kind, words in (("hot", "hot or dead, and replaced"), ("empty", "empty, and left so"))
        if flaws.get(kind) and kind in kinds
    ]
    found += [f"{flaws['saturated']:,} saturated"] if flaws.get("saturated") else []
    sentences = [f"Of {flaws['sampled']:,} sampled pixels: {'; '.join(found)}."] if found else []
    for lines in ("columns", "rows", "planes") if "stripes" in kinds else ():
        if lines in flaws:
            sentences.append(f"Offsets of about {flaws[lines]:.2g} between {lines} are removed.")
    return " ".join(sentences)


def outcome_rows(report: Report) -> list[tuple[str, str]]:
    if report.dry_run:
        return []
    rate = math.prod(report.shape) / 1e6 / max(report.seconds, 1e-9)
    done = f"in {time_text(report.seconds)}"
    if report.tiles_resumed:
        done += f", with {report.tiles_resumed:,} tiles from an earlier run"
    elif rate >= 1:
        done += f" ({rate:.0f} Mpx/s)"
    rows = [("done", done)]
    if report.clipped_pixels:
        clipped = f"{report.clipped_pixels:,} pixels were {outside_range(report.dtype)}"
        rows.append(("clipped", clipped + ". An output of type float32 keeps them."))
    return rows


def outside_range(dtype: str) -> str:
    import numpy as np

    limits: Any = (np.finfo if dtype.startswith("float") else np.iinfo)(dtype)
    return f"below {limits.min} or above {limits.max}"
