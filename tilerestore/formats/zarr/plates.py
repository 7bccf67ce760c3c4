"""The groups that hold several OME-Zarr images: a plate, or the layout of bioformats2raw."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from tilerestore.errors import InputError
from tilerestore.formats.zarr import ngff
from tilerestore.formats.zarr.bioformats import OME_XML
from tilerestore.storage.documents import attributes_of, write_node
from tilerestore.storage.locations import Location

_PART = r"\w[\w.+ -]*"


@dataclass(frozen=True)
class Plate:
    description: Mapping[str, Any]
    wells: Mapping[str, Mapping[str, Any]]
    """Each well's description, by its path."""

    def acquisitions(self) -> dict[str, object]:
        """The round of imaging that each field is from, by its path. None if it is not named."""
        return {
            f"{path}/{image['path']}": image.get("acquisition")
            for path, well in self.wells.items()
            for image in well["images"]
        }


def read_plate(root: Location) -> Plate | None:
    description = ngff.block_of(attributes_of(root)).get("plate")
    if description is None:
        return None
    wells: dict[str, Any] = {}
    for path in (well["path"] for well in description["wells"]):
        wells[path] = ngff.block_of(attributes_of(root / path)).get("well")
        if wells[path] is None:
            raise InputError(f"{root / path} is not described as a well. Write the plate again.")
    plate = Plate(description | {"wells": _with_true_indices(description)}, wells)
    for path in (*wells, *plate.acquisitions()):
        if not re.fullmatch(rf"{_PART}(/{_PART})*", path):  # The output gets the same paths.
            raise InputError(f"{root} lists {path!r}, which is no path in a plate. Correct it.")
    return plate


def _with_true_indices(description: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Some writers swap a well's row and column, and versions before 0.4 give neither."""
    rows, columns = (
        {entry.get("name"): index for index, entry in enumerate(description.get(key, ()))}
        for key in ("rows", "columns")
    )
    wells = []
    for well in description["wells"]:
        row, _, column = well["path"].partition("/")
        is_named = row in rows and column in columns
        wells.append(
            well | ({"rowIndex": rows[row], "columnIndex": columns[column]} if is_named else {})
        )
    return wells


def write_plate(root: Location, plate: Plate, version: str, own: Mapping[str, Any]) -> None:
    """The root is described last: until then, the folder is no zarr store to any reader."""
    fields = plate.acquisitions()
    for folder in sorted(folders_above([*plate.wells, *fields]) - {"", *plate.wells}):
        _write_group(root / folder, version, {})
    for path, well in plate.wells.items():
        _write_group(root / path, version, {"well": {**well, "version": version}})
    _write_group(root, version, {"plate": {**plate.description, "version": version}}, own)


def write_series(
    root: Location, paths: Sequence[str], xml: str | None, version: str, own: Mapping[str, Any]
) -> None:
    if xml:
        (root / OME_XML).write(xml.encode())
    _write_group(root / "OME", version, {"series": paths})
    _write_group(root, version, {"bioformats2raw.layout": 3}, own)


def folders_above(paths: Sequence[str]) -> set[str]:
    """The root is the empty path."""
    return {"/".join(folder.parts) for path in paths for folder in PurePosixPath(path).parents}


def _write_group(
    folder: Location, version: str, block: Mapping[str, Any], own: Mapping[str, Any] | None = None
) -> None:
    if block and version != "0.4":
        block = {"ome": {"version": version, **block}}
    write_node(folder, 2 if version == "0.4" else 3, {**block, **(own or {})})
