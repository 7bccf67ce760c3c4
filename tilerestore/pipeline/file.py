"""Reading a pipeline file into the arguments of `Pipeline`."""

import codecs
import functools
import importlib.util
import os
import pkgutil
import re
import sys
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tilerestore.errors import InputError, unknown
from tilerestore.pipeline.custom import Step

VERSION = 1
LARGEST_FILE = 2**20
KEYS = ("version", "input", "output", "share_model", "correct", "restore", "channels", "steps")
STEP_KEYS = ("function", "halo", "when", "arguments")
PATH_KEYS = ("report", "model", "save_model", "dark", "flat")
FILE_SUFFIXES = (".tif", ".tiff", ".npy", ".zarr", ".json")


def read_pipeline(path: Path) -> dict[str, Any]:
    document = _parse(path)
    for key in document:
        if key not in KEYS:
            raise _misplaced(key)
    if document.pop("version", VERSION) != VERSION:
        raise InputError(f"Only version = {VERSION} is known here. Upgrade tilerestore.")
    for key in ("input", "output"):
        if key not in document:
            raise InputError(
                f'There is no {key}. Begin the file with input = "raw/*.tif" and'
                ' output = "out/{stem}.zarr".'
            )
    folder = path.absolute().parent
    patterns = document["input"] if isinstance(document["input"], list) else [document["input"]]
    document["input"] = [_path(pattern, folder) for pattern in patterns]
    document["output"] = _path(document["output"], folder)
    for key in ("restore", "correct"):
        document[key] = _with_paths(_table(document, key), folder)
    channels = _table(document, "channels")
    document["channels"] = {key: _with_paths(_table(channels, key), folder) for key in channels}
    steps = document.get("steps", [])
    document["steps"] = [
        _step(step, folder) for step in (steps if isinstance(steps, list) else [steps])
    ]
    return document


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read it: {error.strerror}. Check the path.") from error
    if len(data) > LARGEST_FILE:
        raise InputError("It is over 1 MiB, which is too large for a pipeline. Give a TOML file.")
    text = re.sub(r"\r+\n?", "\n", _decode(data)).lstrip("\ufeff").rstrip("\x1a\0")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "Fix that line."
        if "\\" in text:
            hint += " In a path, write / for \\."
        if re.search("[“”‘’\u00a0]", text):
            hint += " Use plain quotes and spaces, not a word processor's."
        raise InputError(f"It is not valid TOML: {error}. {hint}") from error


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
        # Drop comments first, so that one in a legacy encoding does no harm.
        data = re.sub(rb"(?m)^((?:[^#\"'\n]|\"[^\"\n]*\"|'[^'\n]*')*)#[^\r\n]*", rb"\1", data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"Line {line} is not UTF-8 text. Save the file as UTF-8.") from error


def _misplaced(key: str) -> InputError:
    from tilerestore.options.table import OPTIONS

    if key in OPTIONS:
        return InputError(f"The key {key!r} belongs under [restore]. Move it there.")
    return unknown("key", key, KEYS)


def _table(parent: Mapping[str, Any], key: str) -> dict[str, Any]:
    table = parent.get(key, {})
    if not isinstance(table, dict):
        raise InputError(f"{key} is {table!r}. Make it a table, with its keys below a [header].")
    return table


def _path(value: Any, folder: Path) -> Any:
    """Resolve a path from the pipeline's folder. `Pipeline` rejects values that are not text."""
    if not isinstance(value, str) or not value or "://" in value:
        return value
    if re.search(r"[\t\n\r\f\b]", value):
        raise InputError(f"The path {value!r} has a backslash that TOML took for an escape. Use /.")
    return os.path.join(folder, os.path.expanduser(value.replace("\\", "/")))


def _with_paths(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    def names_a_file(key: str, value: Any) -> bool:
        maybe = key in ("psf", "scheduler") and isinstance(value, str)
        return key in PATH_KEYS or (maybe and value.lower().endswith(FILE_SUFFIXES))

    def resolved(key: str, value: Any) -> Any:
        if key == "psf" and isinstance(value, list):
            return [resolved(key, item) for item in value]
        return _path(value, folder) if names_a_file(key, value) else value

    return {key: resolved(key, value) for key, value in table.items()}


def _step(table: Any, folder: Path) -> Step:
    if not isinstance(table, dict):
        raise InputError('Give each step as [[steps]] with function = "file.py:name".')
    for key in table:
        if key not in STEP_KEYS:
            raise unknown("key in [[steps]]", key, STEP_KEYS)
    function = _function(table.get("function"), folder)
    if arguments := _table(table, "arguments"):
        function = functools.partial(function, **arguments)
    return Step(function, **{key: table[key] for key in ("halo", "when") if key in table})


def _function(reference: Any, folder: Path) -> Callable[..., Any]:
    home, _, name = str(reference).rpartition(":")
    if not home:
        raise InputError(
            f'A step\'s function is {reference!r}. Give "file.py:name" or "module:name".'
        )
    try:
        if not home.endswith(".py"):
            return pkgutil.resolve_name(reference)
        spec = importlib.util.spec_from_file_location("tilerestore_steps", _path(home, folder))
        assert spec is not None and spec.loader is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        finally:  # Dask then sends the code itself to workers, not the module's name.
            del sys.modules[spec.name]
        return getattr(module, name)
    except Exception as error:
        raise InputError(f"Cannot load the step {reference}: {error}. Check its name.") from error
