"""Check where a command will write, before any work, so that none of the user's files is lost."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from tilerestore.errors import InputError
from tilerestore.formats.base import OutputFormat
from tilerestore.options.settings import Settings
from tilerestore.options.values import PerChannel
from tilerestore.storage.locations import Location, partial_of
from tilerestore.storage.urls import locate


def named_inputs(settings: Settings) -> list[Location]:
    """The PSF and model files among the settings."""
    names = [own.get("psf") for own in (settings.restoration, *settings.channels.values())]
    names += [name for psfs in names if isinstance(psfs, PerChannel) for name in psfs]
    paths = [name for name in (*names, settings.model) if isinstance(name, str | os.PathLike)]
    return [locate(path) for path in paths if os.path.exists(path)]


def check_destinations(output: Location, settings: Settings, inputs: list[Location]) -> None:
    """Check a restoration's output, its work folder, its report and its saved model."""
    _check_apart(output, inputs)
    _check_apart(partial_of(output), inputs)
    outputs = [output, partial_of(output)]
    for name, what, suffixes in (
        (settings.report, "a report", (".json", ".html")),
        (settings.save_model, "a model", (".json",)),
    ):
        if name:
            _check_apart(file := locate(name), outputs, "the output")
            check_file(file, what, suffixes, inputs, overwrite=True)
            outputs.append(file)
    _check_writable(output)


def check_psf_file(target: Location, inputs: Iterable[Location], overwrite: bool) -> None:
    check_file(target, "a PSF", (".tif", ".tiff"), inputs, overwrite)


def check_file(
    target: Location,
    what: str,
    suffixes: tuple[str, ...],
    inputs: Iterable[Location],
    overwrite: bool,
    is_earlier_one: Callable[[Location], bool] | None = None,
) -> None:
    """Check that a single file, such as a report, a preview or a PSF, may be written here.

    An existing file that `is_earlier_one` recognises may be replaced without `overwrite`.
    """
    if not target.name.lower().endswith(suffixes):
        raise InputError(
            f"Cannot write {what} to {target}. Give a name that ends in {' or '.join(suffixes)}."
        )
    _check_apart(target, inputs)
    _check_writable(target)
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if is_earlier_one is None:
        _check_absent(target, overwrite)
    elif target.exists() and not is_earlier_one(target):
        _check_absent(target, overwrite, f" and is not {what}")


def _check_absent(target: Location, overwrite: bool, remark: str = "") -> None:
    if not overwrite and target.exists():
        raise InputError(
            f"{target} exists{remark}. Add --overwrite to replace it, or choose another name."
        )


def _check_apart(target: Location, others: Iterable[Location], role: str = "the input") -> None:
    for other in others:
        first, second = _parts(target), _parts(other)
        common = min(len(first), len(second))
        if first[:common] == second[:common] or _same_file(target, other):
            relation = "is" if len(first) == len(second) else "overlaps"
            raise InputError(
                f"Will not write {target}: it {relation} {role} {other}, which this job needs."
                " Choose another name."
            )


def _check_writable(target: Location) -> None:
    if not target.is_writable:
        raise InputError(f"Cannot write to {target}. Give a path on a disk or an s3:// URL.")
    if target.path is None:
        return
    folder = next(parent for parent in target.path.parents if os.path.exists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(
            f"Cannot write {target}: {folder} is not a folder that you may write to. Choose"
            " another place."
        )


def check_replaceable(output: Location, kind: OutputFormat, overwrite: bool) -> None:
    if not output.exists():
        return
    if not kind.replaceable(output):
        what = "a zarr store" if kind.is_folder else "a plain file"
        raise InputError(
            f"{output} exists and is not {what}, so it is never replaced. Move it away, or choose"
            " another output."
        )
    _check_absent(output, overwrite)


def _parts(location: Location) -> tuple[str, ...]:
    if location.path:
        return Path(os.path.realpath(location.path)).parts
    return tuple(str(location).rstrip("/").split("/"))


def _same_file(first: Location, second: Location) -> bool:
    """Whether `first` is, or is inside, `second` by a hard link or on a case-insensitive disk."""
    if not (first.path and second.path and second.exists()):
        return False
    places = (first.path, *first.path.resolve().parents)
    return any(os.path.exists(place) and os.path.samefile(place, second.path) for place in places)
