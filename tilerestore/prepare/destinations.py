"""Check where a command will write, before any work, so that none of the user's files is lost."""

import contextlib
import os
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from pathlib import Path

from tilerestore.errors import InputError
from tilerestore.formats.base import OutputFormat
from tilerestore.options.settings import Settings
from tilerestore.options.values import PerChannel
from tilerestore.prepare.store_contents import first_foreign_file
from tilerestore.storage.locations import Location, partial_of
from tilerestore.storage.urls import locate

_MARKS = {
    "a report": rb'^\s*{\s*"format":\s*"tilerestore-report"|content="tilerestore report"',
    "a model": rb'^\s*{\s*"format":\s*"tilerestore-model"',
}
"""How our own files begin."""
_HEAD_BYTES = 512


def named_inputs(settings: Settings) -> list[Location]:
    """The PSF and model files among the settings."""
    names: list[object] = [settings.model]
    for own in (settings.restoration, *settings.channels.values()):
        psf = own.get("psf")
        names += psf if isinstance(psf, PerChannel) else [psf]
    places = [locate(name) for name in names if isinstance(name, str | os.PathLike)]
    return [place for place in places if place.path is None or place.exists()]


def check_destinations(output: Location, settings: Settings, inputs: list[Location]) -> None:
    """Check a restoration's output, its work folder, its report and its saved model."""
    outputs = [output, partial_of(output)]
    check_apart(outputs, inputs)
    for name, what, suffixes in (
        (settings.report, "a report", (".json", ".html")),
        (settings.save_model, "a model", (".json",)),
    ):
        if name:
            check_apart([file := locate(name)], outputs, "the output")
            _check_suffix(file, what, suffixes)
            _check_by_product(file, what, inputs)
            outputs.append(file)
    _check_writable(output)


def check_saved_model(settings: Settings) -> None:
    """For an array's restoration, whose model is all that it writes. It may have any name."""
    if settings.save_model:
        psfs = named_inputs(replace(settings, model=None))
        _check_by_product(locate(settings.save_model), "a model", psfs)


def _check_by_product(target: Location, what: str, inputs: Iterable[Location]) -> None:
    """A report or a model replaces only an earlier one, or an empty file, even with --overwrite."""
    _check_place(target, inputs)
    head = target.read(0, _HEAD_BYTES) if target.exists() else b""
    if head and not re.search(_MARKS[what], head):
        raise InputError(
            f"{target} exists and is not {what} of tilerestore, so it is never replaced. Move it"
            " away, or choose another name."
        )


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
    _check_suffix(target, what, suffixes)
    _check_place(target, inputs)
    if is_earlier_one is None:
        _check_absent(target, overwrite)
    elif target.exists() and not is_earlier_one(target):
        _check_absent(target, overwrite, f" and is not {what}")


def _check_absent(target: Location, overwrite: bool, remark: str = "") -> None:
    if not overwrite and target.exists():
        raise InputError(
            f"{target} exists{remark}. Add --overwrite to replace it, or choose another name."
        )


def _check_suffix(target: Location, what: str, suffixes: tuple[str, ...]) -> None:
    if not target.name.lower().endswith(suffixes):
        raise InputError(
            f"Cannot write {what} to {target}. Give a name that ends in {' or '.join(suffixes)}."
        )


def _check_place(target: Location, inputs: Iterable[Location]) -> None:
    check_apart([target], inputs)
    _check_writable(target)
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is a folder. Give the name of a file.")


def check_apart(
    targets: Iterable[Location], others: Iterable[Location], role: str = "the input"
) -> None:
    """Refuse a target that is one of the others, lies in one or holds one, by whatever name."""
    places: dict[Hashable, Location] = {}
    folders: dict[Hashable, Location] = {}
    for other in others:
        for part in (other, *_links_in(other)):
            places |= dict.fromkeys(identities(part), other)
            folders |= dict.fromkeys(_enclosing(part), other)
    for target in targets:
        own = identities(target)
        for relation, keys, known in (
            ("is", own, places),
            ("holds", own, folders),
            ("lies in", _enclosing(target), places),
        ):
            if shared := keys & known.keys():
                raise InputError(
                    f"Will not write {target}: it {relation} {role} {known[shared.pop()]}, which"
                    " this job needs. Choose another name."
                )


def _check_writable(target: Location) -> None:
    if not target.is_writable:
        raise InputError(f"Cannot write to {target}. Give a path, or an s3://, gs:// or az:// URL.")
    if target.path is None:
        return
    folder = next(parent for parent in target.path.parents if os.path.exists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(
            f"Cannot write {target}: {folder} is not a folder that you may write to. Choose"
            " another place."
        )


def check_replaceable(
    output: Location, kind: OutputFormat, overwrite: bool, is_collection: bool = False
) -> None:
    if not output.exists():
        return
    if not kind.replaceable(output):
        what = "a zarr store" if kind.is_folder else "a plain file"
        raise InputError(
            f"{output} exists and is not {what}, so it is never replaced. Move it away, or choose"
            " another output."
        )
    if kind.is_folder and overwrite and (extra := first_foreign_file(output, is_collection)):
        raise InputError(
            f"{output} holds {extra}, and --overwrite replaces one image and nothing else. Move"
            " that away, delete the store yourself, or choose another output."
        )
    _check_absent(output, overwrite)


def identities(location: Location) -> set[Hashable]:
    """Two names of one file share one of these: through links, or on a case-insensitive disk."""
    if location.path is None:
        return {str(location).rstrip("/")}
    found: set[Hashable] = {os.path.normcase(os.path.realpath(location.path))}
    with contextlib.suppress(OSError):
        status = os.stat(location.path)
        if status.st_ino:  # Some network disks number every file 0.
            found.add((status.st_dev, status.st_ino))
    return found


def _enclosing(location: Location) -> set[Hashable]:
    """The identities of the folders above a location, and above what it links to."""
    if location.path is None:
        parts = str(location).rstrip("/").split("/")
        return {"/".join(parts[:count]) for count in range(3, len(parts))}
    folders = {*location.path.parents, *Path(os.path.realpath(location.path)).parents}
    return {key for folder in folders for key in identities(locate(folder))}


def _links_in(folder: Location) -> list[Location]:
    """A zarr store may be put together from links to the arrays of another."""
    members = (folder / name for name in (folder.children() if folder.path else ()))
    return [member for member in members if os.path.islink(str(member))]
