"""Checks on where a job writes, made before any work: nothing of the user's may be lost."""

import os
from collections.abc import Iterable
from pathlib import Path

from tilerestore.errors import InputError
from tilerestore.formats.base import OutputFormat
from tilerestore.options.settings import Settings
from tilerestore.storage.locations import Location, partial_of
from tilerestore.storage.urls import locate


def named_inputs(settings: Settings) -> list[Location]:
    """The PSF and model files among the settings."""
    names = [own.get("psf") for own in (settings.restoration, *settings.channels.values())]
    paths = [name for name in (*names, settings.model) if isinstance(name, str | os.PathLike)]
    return [locate(path) for path in paths if os.path.exists(path)]


def check_destinations(output: Location, settings: Settings, inputs: list[Location]) -> None:
    check_apart(output, inputs)
    check_apart(partial_of(output), inputs)
    taken = [*inputs, output, partial_of(output)]
    if settings.report and not settings.report.lower().endswith((".json", ".html")):
        raise InputError(f"--report {settings.report} must end in .json or .html.")
    if settings.save_model and not settings.save_model.lower().endswith(".json"):
        raise InputError(f"--save-model {settings.save_model} must end in .json.")
    for name in filter(None, (settings.report, settings.save_model)):
        file = locate(name)
        check_apart(file, taken)
        check_writable(file)
        if file.path and file.path.is_dir():
            raise InputError(f"{file} is a folder. Give the name of a file.")
        taken.append(file)
    check_writable(output)


def check_apart(target: Location, others: Iterable[Location]) -> None:
    for other in others:
        first, second = _parts(target), _parts(other)
        common = min(len(first), len(second))
        if first[:common] == second[:common] or _same_file(target, other):
            relation = "is" if len(first) == len(second) else "overlaps"
            raise InputError(
                f"Will not write {target}: it {relation} {other}, which this job needs. Choose"
                " another name."
            )


def check_writable(target: Location) -> None:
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
    if not overwrite:
        raise InputError(f"{output} exists. Add --overwrite to replace it, or choose another name.")


def _parts(location: Location) -> tuple[str, ...]:
    if location.path:
        return Path(os.path.realpath(location.path)).parts
    return tuple(str(location).rstrip("/").split("/"))


def _same_file(first: Location, second: Location) -> bool:
    """Catches hard links, and names that differ only in a case that the disk ignores."""
    if not (first.path and second.path and first.exists() and second.exists()):
        return False
    return os.path.samefile(first.path, second.path)
