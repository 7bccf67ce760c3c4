"""Whether a zarr store holds one image and nothing else, so that --overwrite may delete it."""

import json
import re

from tilerestore.formats.common.cf import GRID_MAPPING, VALID
from tilerestore.storage.documents import attributes_of
from tilerestore.storage.locations import Location

_METADATA = r"(zarr\.json|\.z(group|array|attrs|metadata))"
_CHUNK = r"(c|(c[./])?\d+([./]\d+)*)"
_LITTER = re.compile(
    r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|[0-9a-f]{16}\.tmp|.*\.[0-9a-f]{32}\.partial"
)
"""What file browsers leave in a folder, and what a killed writer of chunks does."""


def first_foreign_file(store: Location) -> str | None:
    """The key of a file that is no part of the store's image, such as a label or a note."""
    if _is_array(store):
        own = f"{_METADATA}|{_CHUNK}"
    else:
        arrays = "|".join(_array_patterns(store)) or "(?!)"
        own = rf"({VALID}/)?{_METADATA}|({arrays})/({_METADATA}|{_CHUNK})"
    is_own = re.compile(own).fullmatch
    foreign = (key for key in store.walk() if not is_own(key))
    return next((key for key in foreign if not _LITTER.fullmatch(key.rpartition("/")[2])), None)


def _is_array(store: Location) -> bool:
    if (store / "zarr.json").is_file():
        return json.loads((store / "zarr.json").read()).get("node_type") == "array"
    return (store / ".zarray").is_file()


def _array_patterns(group: Location) -> list[str]:
    """The levels of an OME-Zarr image. One of ours also has their masks and its coordinates."""
    attributes = attributes_of(group)
    try:
        datasets = attributes.get("ome", attributes)["multiscales"][0]["datasets"]
        levels = [re.escape(dataset["path"]) for dataset in datasets]
    except (AttributeError, LookupError, TypeError):
        return []
    if "tilerestore" not in attributes:
        return levels
    return [*levels, *(f"{VALID}/{level}" for level in levels), "[yx]", rf"{GRID_MAPPING}(_\d+)?"]
