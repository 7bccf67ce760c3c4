"""The JSON files that describe a zarr array or group, in zarr formats 2 and 3."""

import contextlib
import functools
import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from tilerestore.errors import warn
from tilerestore.storage.locations import Location

MARKERS = ("zarr.json", ".zgroup", ".zarray")
"""A folder is a zarr node if it holds one of these."""


def plain(value: Any) -> Any:
    """Convert to the types of strict JSON. NaN and the infinities become strings, as in zarr."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    return str(value) if isinstance(value, np.dtype | os.PathLike | Location) else value


def write_json(file: Location, document: Mapping[str, Any]) -> None:
    file.write(json.dumps(plain(document), indent=1, allow_nan=False).encode())


def write_node(
    folder: Location,
    zarr_format: int,
    attributes: Mapping[str, Any],
    array: Mapping[str, Any] | None = None,
) -> None:
    """Describe a group, or an `array`. The file that makes it a node is written last."""
    if zarr_format == 3:
        head = {"zarr_format": 3, "node_type": "array" if array else "group"}
        write_json(folder / "zarr.json", {**head, **(array or {}), "attributes": attributes})
    else:
        write_json(folder / ".zattrs", attributes)
        write_json(
            folder / (".zarray" if array else ".zgroup"), {"zarr_format": 2, **(array or {})}
        )


def holds(folder: Location, name: str) -> bool:
    """Whether the file exists. Some servers answer "forbidden" for a file that is missing."""
    try:
        return (folder / name).is_file()
    except PermissionError:
        return False


def attributes_of(folder: Location) -> dict[str, Any]:
    """A node's attributes; none if it has none that can be read."""
    with contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        if holds(folder, "zarr.json"):
            return dict(json.loads((folder / "zarr.json").read())["attributes"])
        return dict(json.loads((folder / ".zattrs").read()))
    return {}


def is_node(folder: Location) -> bool:
    """Whether the folder holds a zarr array's or group's own description."""
    for name in MARKERS:
        if holds(folder, name):
            try:
                return json.loads((folder / name).read())["zarr_format"] in (2, 3)
            except (ValueError, KeyError, TypeError):
                return False
    return False


def is_absent(array: Location, refusal: OSError) -> bool:
    """Whether an error for one of an array's chunks means that it was never written.

    A server that may not be listed answers "forbidden" for what is missing. That is believed only
    if it says the same of a name that no store has, and still serves the array's metadata. An
    expired signature therefore never reads as blank.
    """
    if not isinstance(refusal, PermissionError):
        return isinstance(refusal, FileNotFoundError | IsADirectoryError | NotADirectoryError)
    if array.path is not None or not _hides_what_is_missing(array):
        return False
    return any(holds(array, name) for name in MARKERS)


@functools.lru_cache(maxsize=64)
def _hides_what_is_missing(array: Location) -> bool:
    try:
        (array / "no-such-chunk").is_file()
    except PermissionError:
        warn(f'The server of {array} says "forbidden" for what is missing. Such chunks are blank.')
        return True
    return False
