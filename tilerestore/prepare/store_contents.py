"""Whether a zarr store holds one image and nothing else, so that --overwrite may delete it."""

import json
import re
from collections.abc import Callable

from tilerestore.formats.common.cf import GRID_MAPPING, VALID
from tilerestore.storage.documents import attributes_of
from tilerestore.storage.locations import Location

_METADATA = r"(zarr\.json|\.z(group|array|attrs|metadata))"
_CHUNK = r"(c|(c[./])?\d+([./]\d+)*)"
_LITTER = re.compile(
    r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|[0-9a-f]{16}\.tmp|.*\.[0-9a-f]{32}\.partial"
)
"""What file browsers leave in a folder, and what a killed writer of chunks does."""


def first_foreign_file(store: Location, is_collection: bool = False) -> str | None:
    """The key of a file that is no part of the store's image, such as a label or a note.

    With `is_collection`, the images of an earlier `--series all` count as the store's image.
    """
    paths = attributes_of(store).get("tilerestore", {}).get("images") if is_collection else None
    is_own = _collection_test(store, paths) if paths else _image_test(store)
    foreign = (key for key in store.walk() if not is_own(key))
    return next((key for key in foreign if not _LITTER.fullmatch(key.rpartition("/")[2])), None)


def _image_test(image: Location) -> Callable[[str], object]:
    if _is_array(image):
        return re.compile(f"{_METADATA}|{_CHUNK}").fullmatch
    arrays = "|".join(_array_patterns(image)) or "(?!)"
    return re.compile(rf"({VALID}/)?{_METADATA}|({arrays})/({_METADATA}|{_CHUNK})").fullmatch


def _collection_test(store: Location, paths: list[str]) -> Callable[[str], object]:
    from tilerestore.formats.zarr.plates import OME_XML, folders_above, read_plate

    tests, plate = {path: _image_test(store / path) for path in paths}, read_plate(store)
    wells = list(plate.wells) if plate else []
    groups = folders_above([*paths, *wells, OME_XML]) | set(wells)

    def is_own(key: str) -> object:
        for path in folders_above([key]) & tests.keys():
            return tests[path](key.removeprefix(f"{path}/"))
        folder, _, name = key.rpartition("/")
        return key == OME_XML or (folder in groups and re.fullmatch(_METADATA, name))

    return is_own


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
