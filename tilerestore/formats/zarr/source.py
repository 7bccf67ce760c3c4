"""Reading zarr: OME-Zarr, bioformats2raw and plates, plain arrays, and what xarray writes."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window
from tilerestore.errors import InputError, warn
from tilerestore.formats.common import cf, records
from tilerestore.formats.common.axes import Layout, mask_layout, mask_window, name_axes
from tilerestore.formats.common.limits import check_chunks, check_dtype, check_shape
from tilerestore.formats.common.metadata import ImageInfo, at_level
from tilerestore.formats.common.provenance import provenance_facts
from tilerestore.formats.common.series import list_series
from tilerestore.formats.zarr import ngff
from tilerestore.formats.zarr.arrays import ForeignArray, check_chunk_files
from tilerestore.formats.zarr.bioformats import with_ome_xml
from tilerestore.formats.zarr.fingerprint import metadata_text
from tilerestore.formats.zarr.images import choose_image, dimension_names, require_node
from tilerestore.formats.zarr.store import open_node
from tilerestore.formats.zarr.variables import describe_variable, mask_beside
from tilerestore.storage.locations import Location


@dataclass(frozen=True)
class ZarrSource:
    root: Location
    info: ImageInfo
    pixels: ForeignArray
    mask: ForeignArray | None
    notes: Mapping[str, str]
    coarser: tuple[Callable[[], "ZarrSource"], ...] = ()
    """Opens each of the pyramid's levels below this one."""
    series: tuple[str, ...] = ("",)

    @property
    def block(self) -> Shape:
        chunk = map(min, self.pixels.array.chunks, self.pixels.array.shape)
        return self.pixels.layout.expand(list(chunk))

    def read(self, window: Window) -> NDArray[Any]:
        return self.pixels.read(window)

    def read_mask(self, window: Window) -> NDArray[Any] | None:
        if self.mask is None:
            return None
        return self.mask.read(mask_window(window)).astype(bool, copy=False)

    def reduced(self, side: int) -> "ZarrSource | None":
        for open_level in reversed(self.coarser):
            try:
                level = open_level()
            except (ValueError, KeyError):  # the image is whole without its pyramid
                continue
            if max(level.info.shape[3:]) >= side:
                return level
        return None

    def fingerprint(self) -> str:
        parts = [
            metadata_text(self.info),
            self.pixels.fingerprint(),
            self.mask and self.mask.fingerprint(),
        ]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def files(self) -> list[Location]:
        return [self.root]

    def facts(self) -> dict[str, str]:
        array: Any = self.pixels.array
        names = [getattr(c, "codec_id", None) or c.to_dict()["name"] for c in array.compressors]
        facts = {"compression": ", ".join(map(str, names)) or "none"}
        for name, sides in (("chunks", array.chunks), ("shards", array.shards)):
            if sides:
                facts[name] = " x ".join(map(str, sides))
        return {"format": f"zarr {array.metadata.zarr_format}", **self.notes, **facts}

    def close(self) -> None:
        """There is nothing to close: each read opens and closes its files."""


def open_zarr(
    location: Location, *, series: int | str | None = None, axes: str | None = None
) -> ZarrSource:
    with checked_metadata(location):
        path, paths = choose_image(location, require_node(location), series)
    source = open_listed(location, path, axes)
    others = {"series": list_series(paths)} if len(paths) > 1 else {}
    return replace(source, notes={**source.notes, **others}, series=tuple(paths))


def open_listed(location: Location, path: str, axes: str | None) -> ZarrSource:
    """The image at a path in a store. It knows nothing of the store's other images."""
    with checked_metadata(location):
        source = _open_image(location / path, axes)
        root, key = (location, path) if path else (location.parent, location.name)
        is_foreign = (path or key.isdecimal()) and "made by" not in source.notes
        info = with_ome_xml(source.info, root, key) if is_foreign else source.info
    return replace(source, root=location, info=info)


@contextlib.contextmanager
def checked_metadata(location: Location) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(
            f"{location} has zarr metadata that is damaged or not supported "
            f"({type(error).__name__}: {error}). Write the store again, as OME-Zarr 0.4 or 0.5."
        ) from error


def _open_image(location: Location, axes: str | None) -> ZarrSource:
    node = require_node(location)
    if isinstance(node, zarr.Group):
        return _open_multiscale(location, 0, axes)
    group = _group_above(location)
    attributes = {} if group is None else group.attrs.asdict()
    multiscales = ngff.block_of(attributes).get("multiscales")
    if isinstance(multiscales, list) and multiscales:
        paths = [dataset["path"] for dataset in multiscales[0]["datasets"]]
        if location.name in paths:
            return _open_multiscale(location.parent, paths.index(location.name), axes)
    return _open_variable(location, node, None if group is None else location.parent, axes)


def _group_above(location: Location) -> zarr.Group | None:
    try:
        node = open_node(location.parent)
    except (PermissionError, ValueError):  # outside what the user gave us
        return None
    return node if isinstance(node, zarr.Group) else None


def _open_variable(
    location: Location, array: zarr.Array, group: Location | None, axes: str | None
) -> ZarrSource:
    layout = _checked_layout(location, array, dimension_names(array), axes)
    if array.attrs.get("dtype") == "bool":  # how xarray marks the bits that it stores as bytes
        check_dtype(np.dtype(bool), location)
    check_chunk_files(location, array)
    info = describe_variable(array, layout, group)
    mask = None
    if group is not None and (place := mask_beside(array, group)) is not None:
        stored = _require_array(place)
        mask = ForeignArray(place, name_axes(stored.shape, dimension_names(stored), subject=place))
        mask = mask if mask.layout.shape == mask_layout(info).shape else None
    info = replace(info, has_mask=mask is not None)
    return ZarrSource(location, info, ForeignArray(location, layout), mask, {})


def _open_multiscale(location: Location, level: int, axes: str | None) -> ZarrSource:
    attributes: Mapping[str, Any] = require_node(location).attrs.asdict()
    block = ngff.block_of(attributes)
    if "image-label" in block:
        raise InputError(
            f"{location} holds labels, not intensities. Give the image that they were drawn on."
        )
    multiscale = block["multiscales"][0]
    path = multiscale["datasets"][level]["path"]
    array = _require_array(location / path)
    layout = _checked_layout(location, array, ngff.axis_names(multiscale, array.ndim), axes)
    info = ImageInfo(
        layout.shape,
        array.dtype.newbyteorder("="),
        layout.axes,
        layout.guessed,
        scales=ngff.scales_of(multiscale, level, layout.letters),
        channels=ngff.channels_of(block, layout.shape[1]),
        name=str(multiscale["name"]) if multiscale.get("name") else None,
    )
    recorded = records.from_record(attributes.get(records.ATTRIBUTE))
    if recorded is not None:
        info = _as_recorded(at_level(recorded, level), info, location, axes is not None)
    mask = None
    if info.has_mask:
        _require_array(location / cf.VALID / path)
        mask = ForeignArray(location / cf.VALID / path, mask_layout(info))
    if recorded is None:
        check_chunk_files(location / path, array)
    below = range(level + 1, len(multiscale["datasets"]))
    coarser = tuple(functools.partial(_open_multiscale, location, n, axes) for n in below)
    pixels = ForeignArray(location / path, layout)
    return ZarrSource(location, info, pixels, mask, _notes(attributes), coarser)


def _notes(attributes: Mapping[str, Any]) -> dict[str, str]:
    block = ngff.block_of(attributes)
    multiscale = block["multiscales"][0]
    version = block.get("version") or multiscale.get("version") or ""
    notes = {"format": f"OME-Zarr {version}".strip(), "levels": str(len(multiscale["datasets"]))}
    return notes | provenance_facts(attributes.get(records.ATTRIBUTE, {}).get("provenance", {}))


def _as_recorded(
    recorded: ImageInfo, found: ImageInfo, location: Location, named: bool
) -> ImageInfo:
    """Use the metadata recorded in our own output, unless other software has since reshaped it."""
    if recorded.shape == found.shape and recorded.dtype == found.dtype:
        guessed = "" if named else recorded.guessed
        info = ngff.with_edits(replace(recorded, axes=found.axes, guessed=guessed), found)
        is_for_name = "c" not in recorded.axes and found.shape[1] == 1 and not named
        return replace(info, axes=info.axes.replace("c", "")) if is_for_name else info
    if recorded.georeference or recorded.has_mask or recorded.nodata is not None:
        warn(
            f"{location} was written with another shape, type or axes, so its recorded "
            "georeferencing, nodata and mask no longer apply and are left out."
        )
    return found


def _require_array(location: Location) -> zarr.Array:
    node = require_node(location)
    if not isinstance(node, zarr.Array):
        raise ValueError(f"{location.name} is a group where an array should be")
    return node


def _checked_layout(location: Location, array: zarr.Array, names: Any, axes: str | None) -> Layout:
    check_dtype(array.dtype, location)
    check_shape(array.shape, location)
    if min(array.chunks) < 1:
        raise ValueError(f"its chunks are {array.chunks}")
    check_chunks(array.shape, array.chunks, location)
    return name_axes(array.shape, names, axes, subject=location)
