"""The table of options. Flags, keywords and pipeline keys all come from it."""

import shlex
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from tilerestore.errors import InputError, unknown
from tilerestore.methods.registry import METHODS
from tilerestore.options import values


class Option(NamedTuple):
    parse: values.Parser
    metavar: str | None
    """None for a switch."""
    meaning: str
    default: str
    """In words. An option that is not given is absent from the parsed values."""

    @property
    def help(self) -> str:
        return f"{self.meaning} Default: {self.default}."


def _one_of(kind: str, names: str, meaning: str, default: str) -> Option:
    return Option(values.choice(kind, *names.split("|")), names, meaning, default)


def _switch(meaning: str) -> Option:
    return Option(values.switch, None, meaning, "off")


RESTORATION = {
    "psf": Option(
        values.psf,
        "SPEC",
        "The blur to remove: a TIFF or .npy file, or a PSF model such as gaussian:2, airy:4,"
        " motion:15,angle=30, mtf:0.25 or widefield:na=1.4,wavelength=520nm. Give it once for"
        " all channels, or once for each channel, in order.",
        "auto, which estimates it from the image",
    ),
    "psf_fit": _one_of(
        "PSF fit",
        "guard|refine|off",
        "What the image may change in a given PSF: guard narrows one that is too wide, refine"
        " fits its widths either way, and off trusts it.",
        "guard with the method auto, and off with the others",
    ),
    "psf_grid": Option(
        values.grid,
        "NxM|auto",
        "Follow a blur that changes: estimate or refine the PSF in N rows and M columns of cells,"
        " or ZxNxM in a stack. auto picks the cells, and keeps one PSF if nothing changes.",
        "one PSF for the whole image",
    ),
    "psf_period": Option(
        values.period,
        "[Y,]X",
        "The step in pixels between the camera fields of a mosaic, in which a grid repeats.",
        "the grid does not repeat",
    ),
    "psf_scale": Option(
        values.number(0.1, 3),
        "X",
        "Multiply the width of the PSF by this, after it is estimated or fitted.",
        "1",
    ),
    "repair": Option(
        values.flaw_kinds,
        "KINDS",
        f"The flaws to repair: all, none, or some of {', '.join(values.FLAW_KINDS)}.",
        "all with the method auto, and none with the others",
    ),
    "method": Option(
        values.choice("method", *METHODS),
        "NAME",
        f"The restoration method: {', '.join(METHODS)}.",
        "auto",
    ),
    "strength": Option(
        values.number(0.01, 100),
        "X",
        "Values above 1 give a sharper result, and values below 1 a smoother one.",
        "1",
    ),
    "noise": Option(
        values.number(0),
        "SIGMA",
        "The standard deviation of the noise, in the units of the pixels.",
        "estimated from the image",
    ),
    "iterations": Option(
        values.integer(1, 100_000),
        "N",
        "The number of steps that an iterative method takes.",
        "chosen from the image",
    ),
    "border": Option(
        values.choice("border", "auto", "constant", "zero-order", "first-order", "optimal"),
        "NAME",
        "How the scene outside the image is predicted: auto, constant, zero-order, first-order or"
        " optimal.",
        "auto",
    ),
}
METHOD_SPECIFIC = {
    "nonnegative": _switch("With a linear method, set negative results to zero."),
    "domain": _one_of(
        "domain",
        "linear|log",
        "With a linear method, filter the pixel values or their logarithm.",
        "linear",
    ),
    "prior": _one_of(
        "prior",
        "fitted|markov",
        "With wiener, model the scene by a fitted spectrum or as a Markov field.",
        "fitted",
    ),
    "correlation": Option(
        values.number(0, 0.9999),
        "RHO",
        "With wiener, the correlation of adjacent pixels in the Markov prior.",
        "estimated from the image",
    ),
    "cutoff": Option(
        values.number(0, 1),
        "X",
        "With pseudoinverse, drop the frequencies at which the PSF's response is below this.",
        "chosen from the noise",
    ),
    "alpha": Option(
        values.number(0, 1),
        "X",
        "With geometric-mean, the balance from the Wiener filter (0) to the inverse filter (1).",
        "0.25",
    ),
    "beta": Option(
        values.number(0),
        "X",
        "With geometric-mean, the weight of the noise: more is smoother.",
        "1",
    ),
    "neighbours": Option(
        values.neighbours,
        "SET",
        "With sar, the neighbours that predict a pixel: a named set, or offsets such as"
        " '-1,0;0,-1'.",
        "chosen from the image, or cross if --block is given",
    ),
    "block": Option(
        values.integer(4, 1024),
        "N",
        "With sar, the side in pixels of the blocks that each get their own scene model.",
        "32, or 16 in a stack",
    ),
    "background": Option(
        values.number(),
        "LEVEL",
        "With richardson-lucy, the constant level under the signal, such as a camera offset.",
        "estimated from the image",
    ),
    "bounds": Option(
        values.bounds,
        "LOW,HIGH",
        "With bounded or moments, the lowest and highest value of the result.",
        "the range of an integer type, or else zero and above",
    ),
    "order": Option(
        values.integer(1, 3),
        "N",
        "With moments, how many moments of the noise to match: 1, 2 or 3.",
        "3",
    ),
    "weighting": _one_of(
        "weighting",
        "standard|probability",
        "With moments, use standard or probability-weighted moments.",
        "standard",
    ),
    "distribution": _one_of(
        "distribution",
        "gaussian|uniform",
        "With moments, the distribution that the noise is assumed to have.",
        "gaussian",
    ),
    "mix": Option(
        values.mix,
        "NAME=W,...",
        "With auto, the methods to blend and their weights, such as sar=0.6,richardson-lucy=0.4.",
        "chosen from the image",
    ),
}
INPUT = {
    "region": Option(
        values.region,
        "y=A:B,x=C:D",
        "Produce only this crop of the full result, such as y=0:4096,x=0:4096.",
        "the whole image",
    ),
    "axes": Option(
        values.text,
        "TCZYX",
        "Name the input's axes in their stored order, with letters from TCZYX.",
        "the input's own names, or a guess from its shape",
    ),
    "series": Option(
        values.series,
        "N",
        "Pick one of a file's images, by index or name. restore also takes all, for a whole plate.",
        "the first",
    ),
    "nodata": Option(
        values.real,
        "VALUE",
        "The value that marks missing pixels, besides NaN.",
        "what the input records",
    ),
    "model": Option(values.text, "FILE", "Use the fit that --save-model wrote.", "make a new fit"),
}
OUTPUT = {
    "dtype": Option(
        values.dtype,
        "TYPE",
        "The pixel type of the output. Values are rounded and clipped, never rescaled.",
        "the input's",
    ),
    "levels": Option(
        values.integer(1, 32),
        "N",
        "The number of pyramid levels to write.",
        "as many as it takes to reach one chunk",
    ),
    "compression": Option(
        values.text,
        "NAME",
        "The output's codec, or none. All are lossless but jpeg or jpeg:QUALITY, for a TIFF.",
        "the usual one for the format",
    ),
    "zarr_version": _one_of(
        "OME-Zarr version", "0.5|0.4", "The version of OME-Zarr to write.", "0.5"
    ),
    "report": Option(values.text, "FILE", "Write a report: .json, or .html with pictures.", "none"),
    "save_model": Option(
        values.text, "FILE", "Save the fit as .json, for use with --model.", "not saved"
    ),
    "overwrite": _switch("Replace an existing output, once the new one is complete."),
}
RUNNING = {
    "workers": Option(
        values.integer(1, 4096), "N", "The number of threads to use.", "one per core"
    ),
    "memory": Option(
        values.byte_count,
        "SIZE",
        "The most memory that the whole process may use, such as 2GB.",
        "75% of the machine's or container's",
    ),
    "tile": Option(
        values.tile,
        "N",
        "The tile size in pixels, without the overlap: N or Z,Y,X.",
        "chosen to fit --memory",
    ),
    "blend": _one_of(
        "blend",
        "crop|feather",
        "Join tiles by cropping their overlap, or by fading from one to the next.",
        "whichever suits the method",
    ),
    "scheduler": Option(
        values.text,
        "ADDRESS",
        "Run on the dask.distributed cluster at this address.",
        "this machine",
    ),
    "dry_run": _switch("Make the fit and plan the run, but write no image."),
    "quiet": _switch("Show no progress and no summary."),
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
"""The options that may differ between channels."""
COMMON_OPTIONS = ("psf_fit", "psf_grid", "psf_period", "psf_scale", "repair")
"""Those of them that act before the method, and so go with any."""

PSF_OPTIONS = {
    "like": Option(
        values.text,
        "IMAGE",
        "Take the voxel size, the depth and the optics from this image.",
        "none",
    ),
    "size": Option(
        values.tile,
        "[Z,Y,]X",
        "The largest size of the PSF, in pixels.",
        "chosen from the beads' width",
    ),
    "region": Option(
        values.region, "y=A:B,x=C:D", "Measure only in this part of the image.", "the whole image"
    ),
    "voxel_size": Option(
        values.text,
        "[Z,Y,]X",
        "The voxel size, in micrometres or with units, such as 300nm,130nm,130nm.",
        "the image's",
    ),
    "channel": Option(values.series, "N", "The channel to use, by index or name.", "the first"),
    "psf_grid": RESTORATION["psf_grid"]._replace(
        meaning="Measure a PSF in each of N rows and M columns of cells, or ZxNxM in a stack."
    ),
    "psf_period": RESTORATION["psf_period"],
    "axes": INPUT["axes"],
    "series": INPUT["series"],
    "overwrite": OUTPUT["overwrite"],
}
"""The options of `tilerestore psf`."""


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option_text(value: Any) -> str:
    """A parsed value as the command line takes it."""
    if not isinstance(value, tuple | list):
        return str(value)
    if value == values.FLAW_KINDS:
        return "all"
    if isinstance(value[0], tuple | list):
        inner, outer = ("=", ",") if isinstance(value[0][0], str) else (",", ";")
        return outer.join(inner.join(map(str, item)) for item in value)
    return ",".join(map(str, value))


def flags_text(options: Mapping[str, Any]) -> str:
    words = []
    for name, value in options.items():
        for item in value if isinstance(value, values.PerChannel) else [value]:
            words += [flag(name)] if item is True else [flag(name), option_text(item)]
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
