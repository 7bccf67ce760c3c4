"""The one table of options, from which flags, keywords and pipeline keys all come."""

import shlex
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from tilerestore.errors import InputError, unknown
from tilerestore.methods.registry import METHODS
from tilerestore.options import values

if TYPE_CHECKING:
    pass


class Option(NamedTuple):
    parse: values.Parser
    metavar: str | None
    """None for a switch."""
    help: str


def _one_of(kind: str, *names: str, help: str) -> Option:
    return Option(values.choice(kind, *names), "|".join(names), help)


RESTORATION = {
    "psf": Option(
        lambda psf: psf,
        "SPEC",
        "The blur: a TIFF or .npy file, or a model such as gaussian:2, airy:4, motion:15,angle=30,"
        " mtf:0.25 or widefield:na=1.4,wavelength=520nm.",
    ),
    "method": Option(
        values.choice("method", *METHODS), "NAME", f"{', '.join(METHODS)}. Default: auto."
    ),
    "strength": Option(values.number(0.01, 100), "X", "Above 1 is sharper, below 1 smoother."),
    "noise": Option(values.number(0), "SIGMA", "The noise's standard deviation. Default: fitted."),
    "iterations": Option(
        values.integer(1, 100_000), "N", "For iterative methods. Default: fitted."
    ),
    "border": Option(
        values.choice("border", "auto", "constant", "zero-order", "first-order", "optimal"),
        "NAME",
        "How the scene past the border is predicted: auto, constant, zero-order, first-order,"
        " optimal.",
    ),
}
METHOD_SPECIFIC = {
    "nonnegative": Option(values.switch, None, "Linear methods: give no value below zero."),
    "domain": _one_of("domain", "linear", "log", help="Linear methods: filter the logarithm."),
    "prior": _one_of("prior", "fitted", "markov", help="wiener: the scene's covariance."),
    "correlation": Option(values.number(0, 0.9999), "RHO", "wiener: of the Markov prior."),
    "cutoff": Option(values.number(0, 1), "X", "pseudoinverse: the least response to invert."),
    "alpha": Option(values.number(0, 1), "X", "geometric-mean: 1 is the inverse filter."),
    "beta": Option(values.number(0), "X", "geometric-mean: the weight of the noise."),
    "neighbours": Option(values.neighbours, "SET", "sar: a named set, or offsets: '-1,0;0,-1'."),
    "block": Option(values.integer(4, 1024), "N", "sar: the side of a stationary block."),
    "background": Option(values.number(), "LEVEL", "richardson-lucy: the offset under the signal."),
    "bounds": Option(values.bounds, "LOW,HIGH", "bounded, moments: the range of the result."),
    "order": Option(values.integer(1, 3), "N", "moments: the highest moment constrained."),
    "weighting": _one_of("weighting", "standard", "probability", help="moments: their kind."),
    "distribution": _one_of("distribution", "gaussian", "uniform", help="moments: of the noise."),
    "mix": Option(values.mix, "NAME=W,...", "auto: the weights of its methods. Default: fitted."),
}
INPUT = {
    "region": Option(values.region, "y=A:B,x=C:D", "Write only this crop of the full result."),
    "axes": Option(values.text, "TCZYX", "Name the input's axes, in their stored order."),
    "series": Option(values.series, "N", "Pick one of a file's images, by index or name."),
    "nodata": Option(values.real, "VALUE", "The value of missing pixels. Default: the file's."),
    "model": Option(values.text, "FILE", "Use a saved model instead of fitting one."),
}
OUTPUT = {
    "dtype": Option(values.dtype, "TYPE", "The type of the pixels. Default: the input's."),
    "levels": Option(values.integer(1, 32), "N", "Pyramid levels. Default: down to one chunk."),
    "compression": Option(values.text, "NAME", "A lossless codec, or none."),
    "zarr_version": _one_of("OME-Zarr version", "0.5", "0.4", help="Of OME-Zarr."),
    "report": Option(values.text, "FILE", "Write a report: .json, or .html with pictures."),
    "save_model": Option(values.text, "FILE", "Save the fitted model, for --model."),
    "overwrite": Option(values.switch, None, "Replace an output, once the new one is whole."),
}
RUNNING = {
    "workers": Option(values.integer(1, 4096), "N", "Threads. Default: one per core."),
    "memory": Option(values.byte_count, "SIZE", "The budget of the whole process, such as 2GB."),
    "tile": Option(values.tile, "N", "The side of a tile's kept part. Default: planned."),
    "blend": _one_of("blend", "crop", "feather", help="How tiles are joined. Default: planned."),
    "scheduler": Option(values.text, "ADDRESS", "Run on this dask.distributed cluster."),
    "dry_run": Option(values.switch, None, "Fit and plan, but write no image."),
    "quiet": Option(values.switch, None, "Show no progress and no summary."),
}
GROUPS = {
    "Restoration": RESTORATION,
    "Input": INPUT,
    "Output": OUTPUT,
    "Running": RUNNING,
    "For particular methods": METHOD_SPECIFIC,
}
OPTIONS = {name: option for group in GROUPS.values() for name, option in group.items()}
RECIPE_OPTIONS = RESTORATION | METHOD_SPECIFIC


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option_text(value: Any) -> str:
    """A parsed value as the command line takes it."""
    if not isinstance(value, tuple | list):
        return str(value)
    if isinstance(value[0], tuple | list):
        inner, outer = ("=", ",") if isinstance(value[0][0], str) else (",", ";")
        return outer.join(inner.join(map(str, item)) for item in value)
    return ",".join(map(str, value))


def flags_text(options: Mapping[str, Any]) -> str:
    words = []
    for name, value in options.items():
        words += [flag(name)] if value is True else [flag(name), option_text(value)]
    return shlex.join(words)


def parse(given: Mapping[str, Any], allowed: Collection[str] = OPTIONS) -> dict[str, Any]:
    """The parsed value of each option that is set."""
    parsed = {}
    for name, value in given.items():
        if name not in allowed:
            if name in OPTIONS:
                raise InputError(f"The option {name!r} does not apply here. Leave it out.")
            raise unknown("option", name, allowed)
        if value is None:
            continue
        try:
            parsed[name] = OPTIONS[name].parse(value)
        except InputError:
            raise
        except ValueError as expected:
            raise InputError(f"{flag(name)} is {value!r}. Give {expected}.") from None
    return parsed
