"""An image as a lazy DataArray, and the description of a DataArray."""

import json
import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window, whole
from tilerestore.formats.base import Source
from tilerestore.formats.common import cf, records
from tilerestore.formats.common.axes import Layout, mask_layout, name_axes, pixel_layout
from tilerestore.formats.common.metadata import AXES, Channel, ImageInfo

_LEAST_CHUNK, _LARGEST_CHUNK = 2048**2, 8192**2
_MOST_CHUNKS = 16384
"""Chunks grow, between the two sizes in pixels, until there are no more than this."""


def to_dataarray(source: Source) -> xr.DataArray:
    """The stored values, unscaled, on the axes that the image has, in t-c-z-y-x order."""
    info = source.info
    layout, chunk = pixel_layout(info), _chunk(info.shape, source.block)
    coordinates: dict[str, Any] = {
        axis: (axis, *cf.coordinate(info, axis)) for axis in layout.letters if axis != "c"
    }
    if "c" in layout.letters:
        coordinates["c"] = _labels(info)
    if info.has_mask:
        valid = _lazy(source.read_mask, mask_layout(info), np.dtype(bool), chunk)
        coordinates[cf.VALID] = (tuple(mask_layout(info).letters), valid)
    if info.georeference is not None:
        coordinates[cf.GRID_MAPPING] = ((), 0, cf.grid_mapping(info.georeference))
    attributes = cf.value_attributes(info)
    attributes[records.ATTRIBUTE] = json.dumps(records.to_record(info))
    if info.nodata is not None:
        attributes["_FillValue"] = info.dtype.type(info.nodata)
    pixels = _lazy(source.read, layout, info.dtype, chunk)
    array = xr.DataArray(pixels, coordinates, tuple(layout.letters), attrs=attributes)
    array.name = "image"
    if info.georeference is not None:
        array.encoding["grid_mapping"] = cf.GRID_MAPPING
    return array


def dataarray_layout(array: xr.DataArray, axes: str | None = None) -> Layout:
    """A dimension that we do not know by name may still have CF's `axis` on its coordinate."""
    names = [array[d].attrs.get("axis", d) if d in array.coords else d for d in array.dims]
    return name_axes(array.shape, names, axes, subject="The DataArray")


def describe_dataarray(array: xr.DataArray, axes: str | None = None) -> ImageInfo:
    """Geometry comes from the coordinates alone, so it is right for a slice too."""
    layout = dataarray_layout(array, axes)
    coordinates = {
        axis: (array[name].values, array[name].attrs)
        for name, axis in zip(array.dims, layout.letters, strict=True)
        if name in array.coords
    }
    name = array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping", cf.GRID_MAPPING)
    mapping = array.coords[name].attrs if name in array.coords else {}
    info = cf.describe(layout, array.dtype, array.attrs, coordinates, mapping)
    info = replace(info, has_mask=cf.VALID in array.coords and array[cf.VALID].dtype == bool)
    recorded = records.from_record(array.attrs.get(records.ATTRIBUTE))
    return info if recorded is None else _with_record(info, recorded, array)


def _with_record(info: ImageInfo, recorded: ImageInfo, array: xr.DataArray) -> ImageInfo:
    """Add the metadata that `open` recorded because the CF conventions cannot express it."""
    scales = dict(info.scales)
    for axis, size in zip(AXES, info.shape, strict=True):
        if size == 1 and axis in info.axes and axis in recorded.scales and not info.georeference:
            scales[axis] = replace(recorded.scales[axis], origin=info.scale(axis).origin)
    channels = _selected_channels(recorded, array)
    return replace(
        info,
        guessed="".join(a for a in info.axes if a in info.guessed + recorded.guessed),
        scales=scales,
        channels=channels if len(channels) == info.shape[1] else info.channels,
        objective=recorded.objective,
    )


def _selected_channels(recorded: ImageInfo, array: xr.DataArray) -> tuple[Channel, ...]:
    if "c" not in array.coords:
        return recorded.channels
    known = dict(zip(_labels(recorded), recorded.channels, strict=False))
    return tuple(known[label] for label in np.ravel(array["c"]).tolist() if label in known)


def _labels(info: ImageInfo) -> list[Any]:
    """The channels' names if each has its own, or else their numbers."""
    names = [channel.name for channel in info.channels]
    return names if all(names) and len(set(names)) == info.shape[1] else [*range(info.shape[1])]


def _chunk(shape: Shape, block: Shape) -> Shape:
    """A Dask chunk of whole stored blocks, so that none is decoded twice. Grows in y, x first."""
    target = min(max(math.prod(shape) // _MOST_CHUNKS, _LEAST_CHUNK), _LARGEST_CHUNK)
    chunk = list(map(min, block, shape))
    for group in ((4, 3), (2,), (0,)):
        while 2 * math.prod(chunk) <= target and (
            short := [i for i in group if chunk[i] < shape[i]]
        ):
            axis = min(short, key=chunk.__getitem__)
            chunk[axis] = min(2 * chunk[axis], shape[axis])
    return tuple(chunk)


def _lazy(read: Callable[[Window], Any], layout: Layout, dtype: np.dtype[Any], chunk: Shape) -> Any:
    return da.from_array(
        _Indexable(read, layout, dtype),
        chunks=tuple(map(min, layout.pick(chunk), layout.stored_shape)),
        name=f"open-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0,) * len(layout.letters), dtype),
    )


@dataclass(frozen=True, eq=False)
class _Indexable:
    """What Dask asks of an array: a shape, and indexing by slices and integers."""

    read: Callable[[Window], Any]
    layout: Layout
    dtype: np.dtype[Any]

    @property
    def shape(self) -> Shape:
        return self.layout.stored_shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        window, rest = list(whole(self.layout.shape)), []
        padded: tuple[Any, ...] = (*key, *[slice(None)] * (self.ndim - len(key)))
        for axis, size, index in zip(self.layout.letters, self.shape, padded, strict=True):
            is_slice = type(index) is slice
            places = range(size)[index if is_slice else slice(index, index + 1)]
            low, high = sorted((places[0], places[-1])) if places else (0, 0)
            window[AXES.index(axis)] = slice(low, high + 1)
            rest.append((slice(None, None, places.step) if places else slice(0)) if is_slice else 0)
        pixels = self.layout.from_tczyx(self.read(tuple(window)))[tuple(rest)]
        return np.require(pixels, requirements="W")
