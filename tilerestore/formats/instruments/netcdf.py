"""NetCDF, through GDAL. Each variable with two or more dimensions is an image."""

import contextlib
import re
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from tilerestore.core.planes import Array
from tilerestore.core.windows import Window, shape_of
from tilerestore.formats.common import cf
from tilerestore.formats.common.axes import Layout, name_axes
from tilerestore.formats.geo.datasets import Dataset, no_georeferencing_warning, reading
from tilerestore.formats.geo.source import describe_raster
from tilerestore.formats.instruments.image import Contents, StoredImage, local_path
from tilerestore.storage.locations import Location

_GLOBAL = "NC_GLOBAL#"
_AUXILIARY = re.compile(r"(bnds|bounds|\b(lat|lon|latitude|longitude))$", re.IGNORECASE)
"""Coordinates and their bounds are listed last, so that the default is an image."""
_lock = threading.RLock()
"""The netCDF library is not safe for threads, even on different files."""


def read_contents(location: Location, handles: contextlib.ExitStack) -> Contents:
    path = local_path(location, handles)
    _check_whole(path)
    with _lock, reading(location), _open(f'NETCDF:"{path}"') as file:
        names = [name.rpartition(":")[2] for name in file.subdatasets]
        names = names or [file.tags(1)["NETCDF_VARNAME"]][: file.count]
    names.sort(key=lambda name: bool(_AUXILIARY.search(name)))
    opened = handles.enter_context(contextlib.ExitStack())  # for datasets that are opened later
    load = partial(_load, location, path, opened)
    return Contents("NetCDF", [(name.lstrip("/"), partial(load, name)) for name in names])


def _open(name: str) -> Dataset:
    with no_georeferencing_warning():
        return rasterio.open(name)


def _check_whole(path: Path) -> None:
    """GDAL reads the missing end of a classic file as zeros. SciPy raises an error."""
    with path.open("rb") as file:
        is_classic = file.read(4) in (b"CDF\x01", b"CDF\x02")
    if is_classic:
        from scipy.io import netcdf_file

        netcdf_file(path, mmap=True).close()


def _load(location: Location, path: Path, handles: contextlib.ExitStack, name: str) -> StoredImage:
    with _lock, reading(location):
        dataset = _open(f'NETCDF:"{path}":{name}')
        handles.callback(dataset.close)
        tags = dataset.tags()
        # GDAL shows all the other dimensions as one list of bands.
        outer = {axis: _length(dataset, axis) for axis in _items(tags.get("NETCDF_DIM_EXTRA", ""))}
        if np.prod([*outer.values()]) != dataset.count:
            outer = {"": dataset.count}
        shape, names = (*outer.values(), *dataset.shape), [*outer, "y", "x"]
        bands = Layout("cyx", (dataset.count, *dataset.shape))
        info = describe_raster(dataset, bands, location)
    numbers = 1 + np.arange(dataset.count).reshape(shape[:-2])

    def read(window: Window) -> Array:
        box = tuple((span.start, span.stop) for span in window[-2:])
        with _lock, reading(location):
            pixels = dataset.read(np.ravel(numbers[window[:-2]]).tolist(), window=box)
        return pixels.reshape(shape_of(window))

    layout = name_axes(shape, names, subject=location)
    scales = {
        axis: scale
        for dimension, axis in zip(outer, layout.letters, strict=False)
        if axis in "tz" and (scale := _scale(tags, dimension))
    }
    metadata: dict[str, Any] = {
        "nodata": info.nodata,
        "georeference": info.georeference,
        "scales": scales,
        "channels": (replace(info.channel(0), tags={}),) * layout.shape[1],
        "tags": {k.removeprefix(_GLOBAL): v for k, v in tags.items() if k.startswith(_GLOBAL)},
    }
    block = (*(1 for _ in outer), *dataset.block_shapes[0])
    return StoredImage(shape, names, info.dtype, read, block, metadata)


def _length(dataset: Dataset, dimension: str) -> int:
    """Along a dimension with no coordinates, GDAL numbers the bands from 1."""
    key = f"NETCDF_DIM_{dimension}"
    stated = dataset.tags().get(f"{key}_DEF") or dataset.tags(dataset.count).get(key, "1")
    return int(_items(stated)[0])


def _items(text: str) -> list[str]:
    return [item for item in text.strip("{}").split(",") if item]


def _scale(tags: dict[str, str], dimension: str) -> Any:
    values = np.array(_items(tags.get(f"NETCDF_DIM_{dimension}_VALUES", "")), float)
    return cf.scale_of(values, {"units": tags.get(f"{dimension}#units")}) if len(values) else None
