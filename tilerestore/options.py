"""The one table of options, from which flags, keywords and pipeline keys all come."""

import shlex
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from tilerestore import values
from tilerestore.errors import InputError, unknown
from tilerestore.methods import METHODS, options_of
from tilerestore.windows import Window

if TYPE_CHECKING:
    from tilerestore.formats.metadata import ImageInfo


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


@dataclass(frozen=True)
class Recipe:
    """How one channel is to be restored."""

    psf: Any
    method: str
    options: Mapping[str, Any]

    @classmethod
    def of(cls, parsed: Mapping[str, Any]) -> "Recipe":
        method = parsed.get("method", "auto")
        options = {
            name: value
            for name, value in parsed.items()
            if name not in ("psf", "method") and value is not False and value != "auto"
        }
        for name in options:
            if name not in options_of(method):
                users = ", ".join(other for other in METHODS if name in options_of(other))
                raise InputError(
                    f"The method {method} has no use for {flag(name)}. Leave it out, or choose a"
                    f" --method that takes it: {users}."
                )
        return cls(parsed.get("psf"), method, options)


@dataclass(frozen=True)
class Settings:
    """All that the user asked for, parsed. The tables above say what each field means."""

    restoration: Mapping[str, Any] = field(default_factory=dict)
    channels: Mapping[int | str, Mapping[str, Any]] = field(default_factory=dict)
    """What differs from `restoration` in a channel, by its name or index."""
    region: Mapping[str, tuple[int | None, int | None]] | None = None
    axes: str | None = None
    series: int | str | None = None
    nodata: float | None = None
    model: str | None = None
    dtype: str | None = None
    levels: int | None = None
    compression: str | None = None
    zarr_version: str | None = None
    report: str | None = None
    save_model: str | None = None
    overwrite: bool = False
    workers: int | None = None
    memory: int | None = None
    tile: tuple[int, ...] | None = None
    blend: str | None = None
    scheduler: str | None = None
    dry_run: bool = False
    quiet: bool = True

    @classmethod
    def of(cls, given: Mapping[str, Any], allowed: Collection[str] = OPTIONS) -> "Settings":
        given = dict(given)
        channels = given.pop("channels", None) or {}
        if not isinstance(channels, Mapping) or not all(
            isinstance(own, Mapping) for own in channels.values()
        ):
            raise InputError("channels must map names or indices to options: {0: {'psf': ...}}.")
        parsed = parse(given, allowed)
        settings = cls(
            {name: parsed.pop(name) for name in RECIPE_OPTIONS if name in parsed},
            {key: parse(own, RECIPE_OPTIONS) for key, own in channels.items()},
            **parsed,
        )
        settings._check()
        return settings

    def _check(self) -> None:
        recipes = [self._recipe(own) for own in ({}, *self.channels.values())]
        if self.model is None and all(recipe.psf is None for recipe in recipes):
            raise InputError("No PSF was given. Describe the blur: --psf gaussian:2, or a file.")
        if self.scheduler and self.workers:
            raise InputError("--workers counts local threads. Leave it out with --scheduler.")

    def _recipe(self, own: Mapping[str, Any]) -> Recipe:
        shared = dict(self.restoration)
        if "method" in own:  # A channel's own method inherits only the options that it has.
            usable = ("psf", *options_of(own["method"]))
            shared = {name: value for name, value in shared.items() if name in usable}
        return Recipe.of(shared | dict(own))

    def recipes(self, info: "ImageInfo") -> list[Recipe]:
        """One for each channel of an image."""
        own: dict[int, Mapping[str, Any]] = {}
        for key, options in self.channels.items():
            index = channel_index(key, info)
            if index in own:
                raise InputError(f"Channel {key!r} has options twice. Name it one way only.")
            own[index] = options
        return [self._recipe(own.get(index, {})) for index in range(info.shape[1])]


def channel_index(key: int | str, info: "ImageInfo") -> int:
    names = [info.channel(index).name for index in range(info.shape[1])]
    if names.count(str(key)) == 1 and isinstance(key, str):
        return names.index(key)
    if str(key).isdecimal() and int(key) < len(names):
        return int(key)
    unique = [name for name in names if name and names.count(name) == 1]
    raise unknown("channel", key, [*unique, *map(str, range(len(names)))])


def parse_region(region: Any, info: "ImageInfo") -> Window:
    """The t-c-z-y-x window that `--region` names; the whole image for None."""
    ranges = parse({"region": region}).get("region", {})
    for axis in ranges:
        if axis not in list(info.axes):
            raise unknown("axis in --region", axis, info.axes)
    window = []
    for axis, size in zip("tczyx", info.shape, strict=True):
        start, stop = ranges.get(axis, (None, None))
        start, stop = start or 0, size if stop is None else stop
        if not start < stop <= size:
            raise InputError(
                f"--region {axis}={start}:{stop} is empty or leaves the image. Stay within"
                f" {axis}=0:{size}."
            )
        window.append(slice(start, stop))
    return tuple(window)
