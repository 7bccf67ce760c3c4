"""The options as typed Python keywords.

A new option needs an entry in the table and a line here. Signatures and docstrings follow.
"""

import inspect
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, TypeVar, Union, get_args

from numpy.typing import ArrayLike, DTypeLike

from tilerestore.core.progress import ProgressCallback
from tilerestore.options.spelling import KEYWORDS, respell
from tilerestore.options.table import OPTIONS

if TYPE_CHECKING:
    from tilerestore.psf.field import PsfField

PathLike: TypeAlias = str | os.PathLike[str]
OnePsf: TypeAlias = Union[PathLike, ArrayLike, "PsfField"]
PsfLike: TypeAlias = OnePsf | Sequence[OnePsf]
Region: TypeAlias = str | Mapping[str, int | slice | tuple[int | None, int | None]]
Function = TypeVar("Function", bound=Callable[..., Any])


class ArrayOptions(TypedDict, total=False):
    """The keywords of `restore`. None stands for the default."""

    psf_fit: Literal["guard", "refine", "off"] | None
    psf_grid: str | int | Sequence[int] | None
    psf_period: int | str | Sequence[int | None] | None
    psf_scale: float | None
    repair: str | Sequence[str] | None
    method: str | None
    strength: float | None
    noise: float | None
    iterations: int | None
    border: str | None
    channels: Mapping[Any, Mapping[str, Any]] | None
    region: Region | None
    axes: str | None
    nodata: float | None
    model: PathLike | None
    dtype: DTypeLike | None
    save_model: PathLike | None
    workers: int | None
    memory: int | str | None
    tile: int | Sequence[int] | None
    blend: Literal["crop", "feather"] | None
    progress: ProgressCallback | None
    nonnegative: bool | None
    domain: Literal["linear", "log"] | None
    prior: Literal["fitted", "markov"] | None
    correlation: float | None
    cutoff: float | None
    alpha: float | None
    beta: float | None
    neighbours: str | Sequence[Sequence[int]] | None
    block: int | None
    background: float | None
    bounds: str | Sequence[float | None] | None
    order: int | None
    weighting: Literal["standard", "probability"] | None
    distribution: Literal["gaussian", "uniform"] | None
    mix: str | Mapping[str, float] | Sequence[tuple[str, float]] | None


class FileOptions(ArrayOptions, total=False):
    """The keywords of `restore_file`."""

    series: int | str | None
    levels: int | None
    compression: str | None
    zarr_version: Literal["0.5", "0.4"] | None
    report: PathLike | None
    overwrite: bool | None
    scheduler: str | None
    dry_run: bool | None
    quiet: bool | None


class PipelineOptions(FileOptions, total=False):
    """The keywords of `Pipeline.run`."""

    psf: PsfLike | None


_PYTHON_HELP = {
    "channels": "Options that differ between channels, by name or index, such as"
    ' ``{"DAPI": {"psf": "gaussian:1"}}``. Default: the same options for all.',
    "progress": "Called as ``progress(stage, done, total)`` when a stage starts and after each of"
    " its tiles, one call at a time, possibly from another thread. An exception that it raises"
    " stops the run. Default: none.",
    "dtype": "The pixel type of the result. Values are rounded and clipped, never rescaled."
    " Default: a file's own type; for an array float32, or float64 for float64.",
    "quiet": "Show no progress and no summary. Default: True.",
}


def with_keywords(function: Function) -> Function:
    """Show each keyword of `**options: Unpack[...]` in the signature and in the docstring.

    Type checkers read `Unpack` themselves; `help`, notebooks and `inspect` do not. The function
    still receives unknown keywords, so that it can suggest the right one.
    """
    signature = inspect.signature(function)
    *named, options = signature.parameters.values()
    types = get_args(options.annotation)[0].__annotations__
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in types.items()
    ]
    function.__signature__ = signature.replace(parameters=[*named, *keywords])  # type: ignore[attr-defined]
    entries = "\n".join(map(_docstring_entry, types))
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", entries)
    return function


def _docstring_entry(name: str) -> str:
    text = _PYTHON_HELP.get(name) or respell(OPTIONS[name].help, KEYWORDS)
    return f"{name}\n" + textwrap.indent(textwrap.fill(text, 92), "    ")
