"""A root group with a copy of its members' metadata, which xarray and web servers' clients want."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from tilerestore.storage.documents import holds, write_json, write_node
from tilerestore.storage.locations import Location


def write_root(
    folder: Location, zarr_format: int, attributes: Mapping[str, Any], members: Sequence[str]
) -> None:
    """`members` are the paths of all groups and arrays below it, which are already described."""
    if zarr_format == 3:
        copies = {name: json.loads((folder / name / "zarr.json").read()) for name in members}
        inline = {"kind": "inline", "must_understand": False, "metadata": copies}
        head = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        write_json(folder / "zarr.json", head | {"consolidated_metadata": inline})
        return
    keys = (f"{name}/{file}" for name in members for file in (".zarray", ".zgroup", ".zattrs"))
    copies = {key: json.loads((folder / key).read()) for key in keys if holds(folder, key)}
    copies |= {".zgroup": {"zarr_format": 2}, ".zattrs": attributes}
    write_node(folder, zarr_format, attributes)
    write_json(folder / ".zmetadata", {"zarr_consolidated_format": 1, "metadata": copies})
