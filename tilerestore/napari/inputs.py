"""A layer as the API takes it: a labelled lazy array, or a file."""

import hashlib
import itertools
import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pint
import xarray as xr

import tilerestore

CHUNK = 1024
PROBE = 64
"""The side of the window in which a layer is compared with its file."""


@dataclass(frozen=True)
class Snapshot:
    """What a layer held when a button was pressed. Other threads read this, never the layer."""

    name: str
    levels: list[Any]
    rgb: bool
    labels: tuple[str, ...]
    micrometres: tuple[float | None, ...]
    """The step along each axis, where the layer has a unit of length."""
    path: str | None

    @classmethod
    def of(cls, layer: Any) -> "Snapshot":
        steps = tuple(
            abs(float((step * unit).m_as("um"))) if unit.is_compatible_with("um") else None
            for step, unit in zip(layer.scale, layer.units, strict=True)
        )
        levels = list(layer.data) if layer.multiscale else [layer.data]
        return cls(layer.name, levels, layer.rgb, layer.axis_labels, steps, layer.source.path)


@dataclass(frozen=True)
class Input:
    layer: Snapshot
    array: xr.DataArray
    """The layer's pixels, in the layer's order of axes."""
    stored: xr.DataArray | None = None
    """The same pixels in the layer's file, if that file describes the layer."""

    @classmethod
    def of(cls, layer: Snapshot, axes: str | None = None) -> "Input":
        """Readers drop axis names, nodata and optics, so these are taken from the file."""
        data = layer.levels[0]
        pixels = lazy(data, layer.rgb)
        stored = None
        if isinstance(data, xr.DataArray):
            array = data.copy(deep=False, data=pixels)
        elif (stored := _in_file(pixels, layer.path, axes)) is not None:
            array = stored.copy(deep=False, data=pixels)
        else:
            array = xr.DataArray(pixels, dims=_dims(layer))
        for dim, step in zip(array.dims, layer.micrometres, strict=False):
            if step and array.sizes[dim] > 1 and not _has_step(array[dim], step):
                places = (dim, step * np.arange(array.sizes[dim]), {"units": "micrometer"})
                array, stored = array.assign_coords({dim: places}), None
        return cls(layer, array, stored)

    def verified(self) -> "Input":
        """Forget the file if any pixel was edited in memory."""
        in_memory = isinstance(self.layer.levels[0], np.ndarray)
        if self.stored is not None and in_memory and not _equal(self.stored.data, self.array.data):
            return replace(self, stored=None)
        return self

    def file(self, folder: Path, progress: Callable[[str, int, int], None]) -> str:
        """The layer's own file, or else a copy in `folder`. `progress` raises to give up.

        A copy is named by its content, so a resumed job finds it, and never finds a stale one.
        """
        if self.stored is not None and self.layer.path:
            path = self.layer.path
            return os.path.abspath(path) if os.path.exists(path) else path
        array = self.array.drop_encoding()
        digest = hashlib.sha256(repr(array.coords.to_dataset().to_dict(data=False)).encode())
        digest.update(repr((array.sizes, array.dtype, array.attrs)).encode())
        parts = [*array.coords.values(), *array.data.blocks.ravel()]
        for done, part in enumerate(parts):
            progress("reading the layer", done, len(parts))
            digest.update(np.asarray(part).tobytes())
        copy = folder / f"layer-{digest.hexdigest()[:16]}.zarr"
        if not copy.exists():
            even = array.chunk(dict(zip(array.dims, array.data.chunksize, strict=True)))
            count = itertools.count(1)

            def counted(block: Any) -> Any:
                progress("copying the layer", next(count), even.data.npartitions)
                return block

            even.data = even.data.map_blocks(counted, name=copy.name, meta=even.data._meta)
            with tempfile.TemporaryDirectory(prefix="layer-", dir=folder) as scratch:
                store = Path(scratch, "copy")
                # On one thread, so that nothing still writes when a cancelled copy is removed.
                writing = even.to_dataset(name="image").to_zarr(
                    store, consolidated=False, compute=False
                )
                writing.compute(scheduler="synchronous")
                store.rename(copy)
        return str(copy)


def lazy(data: Any, rgb: bool) -> da.Array:
    """Any array that napari shows, as a Dask array. Nothing is read, hashed or copied."""
    data = data.data if isinstance(data, xr.DataArray) else data
    if isinstance(data, da.Array):
        return data
    ndim = len(data.shape)
    chunks = (1,) * (ndim - 2 - rgb) + (CHUNK, CHUNK) + (-1,) * rgb
    if isinstance(data, np.ma.MaskedArray):
        return da.from_array(data, chunks, name=False, asarray=False)
    meta = np.empty((0,) * ndim, data.dtype)
    return da.from_array(_Uncopied(data), chunks, name=False, fancy=False, meta=meta)


class _Uncopied:
    """Hides an array's `copy`, which `from_array` would call."""

    def __init__(self, data: Any) -> None:
        self.data, self.shape, self.dtype = data, tuple(data.shape), data.dtype
        self.ndim = len(self.shape)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self.data[key])


def _dims(layer: Snapshot) -> list[str]:
    """The layer's axis labels. Where it has napari's numbers, the plane on view is y and x."""
    dims = [*layer.labels, *["rgb"] * layer.rgb]
    if len(set(dims)) < len(dims) or all(label.lstrip("-").isdigit() for label in layer.labels):
        leading = [f"axis_{i}" for i in range(len(layer.labels) - 2)]
        return [*leading, "y", "x", *["rgb"] * layer.rgb]
    return dims


def _has_step(coordinate: xr.DataArray, micrometres: float) -> bool:
    quantity = pint.get_application_registry().Quantity
    try:
        step = quantity(float(coordinate[1] - coordinate[0]), coordinate.attrs.get("units"))
        step = step.m_as("um")
    except pint.PintError:
        return False
    return bool(np.isclose(abs(step), micrometres, rtol=1e-4, atol=0))


def _in_file(pixels: da.Array, path: str | None, axes: str | None) -> xr.DataArray | None:
    """The part of the file that has these pixels, with its axes in their order."""
    if not path:
        return None
    try:
        image = tilerestore.open(path, axes=axes)
    except tilerestore.InputError:  # napari reads formats that we do not.
        return None
    if image.dtype != pixels.dtype.newbyteorder("="):
        return None
    letters = axes and tuple(axes.lower().replace("s", "c"))
    candidates = [c for c in _arrangements(image, pixels.shape) if letters in (None, c.dims)]
    # A blank window cannot tell two channels apart, nor two axes of one length.
    for share in (0.5, 0.25, 0.75, None):
        probed = ((c, _probe(c, share)) for c in candidates)
        candidates = [c for c, window in probed if _equal(c.data[window], pixels[window])]
        if len(candidates) < 2:
            break
    return candidates[0] if candidates else None


def _probe(image: xr.DataArray, share: float | None) -> tuple[slice, ...]:
    """A small window this far along each axis, or with None the whole image."""
    if share is None:
        return ()
    sides = [min(PROBE if dim in ("y", "x") else 2, n) for dim, n in image.sizes.items()]
    starts = [int(share * (n - side)) for n, side in zip(image.shape, sides, strict=True)]
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


def _arrangements(image: xr.DataArray, shape: tuple[int, ...]) -> Iterator[xr.DataArray]:
    """Readers keep the stored order of axes, drop those of length 1, or split the channels."""
    channels = (image.isel(c=i) for i in range(image.sizes.get("c", 0)))
    for part in itertools.chain([image], channels):
        lone = [dim for dim, n in part.sizes.items() if n == 1 and dim not in ("y", "x")]
        kept = part if part.ndim == len(shape) else part.squeeze(lone)
        for dims in itertools.permutations(kept.dims):
            if tuple(kept.sizes[d] for d in dims) == shape and dims.index("y") < dims.index("x"):
                yield kept.transpose(*dims)


def _equal(one: da.Array, other: da.Array) -> bool:
    same = (one == other) | ((one != one) & (other != other))
    return bool(same.all().compute(scheduler="threads"))
