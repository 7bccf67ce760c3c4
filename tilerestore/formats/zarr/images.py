"""Finding the images in a zarr store, and choosing one."""

from collections.abc import Mapping
from typing import Any

import zarr

from tilerestore.errors import InputError
from tilerestore.formats.common.series import choose_series
from tilerestore.formats.zarr import ngff
from tilerestore.formats.zarr.store import Node, member_names, open_node
from tilerestore.storage.locations import Location

_DEPTH = 4
"""How far below the root of a plain group its images are looked for."""


def choose_image(root: Location, node: Node, series: int | str | None) -> tuple[str, list[str]]:
    """The path of the image that `series` names or counts to, and the paths of all."""
    paths = list_images(root, node)
    plate = "plate" in ngff.block_of(node.attrs.asdict())
    return paths[choose_series(paths, series, root, plate=plate)], paths


def list_images(root: Location, node: Node) -> list[str]:
    paths = _image_paths(root, node, _DEPTH)
    if not paths:
        raise InputError(
            f"{root} is a zarr group with no image in it, or one whose writing never finished. "
            "Give the path of an array or of an OME-Zarr image."
        )
    return paths


def require_node(location: Location) -> Node:
    node = open_node(location)
    if node is None:
        raise InputError(
            f"{location} is missing, though the store's metadata lists it: the store is "
            "unfinished or was copied in part. Write or copy it again."
        )
    return node


def dimension_names(array: zarr.Array) -> Any:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def _image_paths(location: Location, node: Node, depth: int) -> list[str]:
    block = ngff.block_of(node.attrs.asdict())
    if isinstance(node, zarr.Array) or _is_multiscale(block):
        return [""]
    if "well" in block:
        return [image["path"] for image in block["well"]["images"]]
    if "plate" in block:
        wells = [well["path"] for well in block["plate"]["wells"]]
        members = {well: require_node(location / well) for well in wells}
    elif "bioformats2raw.layout" in block:
        return _bioformats_images(location)
    else:
        members = _data_members(location, node) if depth else {}
    return [
        f"{name}/{path}".rstrip("/")
        for name, member in members.items()
        for path in _image_paths(location / name, member, depth - 1)
    ]


def _is_multiscale(block: Mapping[str, Any]) -> bool:
    """Geospatial pyramids use the same word for another layout."""
    return isinstance(block.get("multiscales"), list) and bool(block["multiscales"])


def series_paths(root: Location) -> list[str]:
    """The path of each image of a bioformats2raw store's OME XML, if the store lists them."""
    index = open_node(root / "OME")
    return [] if index is None else list(ngff.block_of(index.attrs.asdict()).get("series", ()))


def _bioformats_images(location: Location) -> list[str]:
    """The images of a bioformats2raw store, without a slide's label and overview."""
    paths = series_paths(location)
    if not paths:
        while open_node(location / str(len(paths))) is not None:
            paths.append(str(len(paths)))
    return [path for path in paths if not _is_thumbnail(require_node(location / path))]


def _is_thumbnail(node: Node) -> bool:
    multiscales = ngff.block_of(node.attrs.asdict()).get("multiscales") or [{}]
    name = str(multiscales[0].get("name")).lower().removesuffix(" image")
    return name in ("label", "macro", "thumbnail")


def _data_members(location: Location, group: zarr.Group) -> dict[str, Node]:
    """The subgroups, and the arrays that are neither coordinates nor too flat to be images."""
    names = sorted(member_names(location, group), key=lambda n: n.zfill(20) if n.isdigit() else n)
    members = {name: node for name in names if (node := open_node(location / name)) is not None}
    auxiliary = {
        name
        for node in (group, *members.values())
        for key in ("coordinates", "bounds")
        for name in str(node.attrs.get(key, "")).split()
    }
    data = {
        name: node
        for name, node in members.items()
        if name not in auxiliary and (isinstance(node, zarr.Group) or node.ndim >= 2)
    }
    return dict(sorted(data.items(), key=lambda item: _is_mask(item[1])))


def _is_mask(node: Node) -> bool:
    return isinstance(node, zarr.Array) and (
        node.dtype == bool or node.attrs.get("dtype") == "bool"
    )
