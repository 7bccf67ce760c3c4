"""An array's way through the product: the same fit, plan and tiles as a file's, kept in memory."""

import math
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, working_dtype
from tilerestore.core.windows import Shape, Window, intersect, shape_of, within
from tilerestore.errors import InputError
from tilerestore.formats.common.axes import Layout, name_axes
from tilerestore.formats.common.metadata import AXES, ImageInfo
from tilerestore.options.settings import Settings, parse_region
from tilerestore.prepare.inputs import with_nodata
from tilerestore.prepare.preparation import Preparation
from tilerestore.runtime.executors import Executor, Threads
from tilerestore.tiling.grid import Grid
from tilerestore.tiling.restoration import Restoration


@dataclass(frozen=True)
class ArraySource:
    """A t-c-z-y-x array of NumPy's or of Dask's."""

    array: Any
    info: ImageInfo
    block = (1, 1, 1, 1, 1)

    def read(self, window: Window) -> Array:
        pixels = np.asarray(self.array[window], self.info.dtype).view()
        pixels.flags.writeable = False
        return pixels

    def read_mask(self, window: Window) -> None:
        return None


def restore_array(image: Any, settings: Settings) -> Any:
    if _is_a(image, "xarray", "DataArray"):
        return _restore_dataarray(image, settings)
    array = image if _is_a(image, "dask.array", "Array") else np.asanyarray(image)
    if array.dtype.kind in "SUO":
        raise InputError(
            f"restore takes an array of numbers, not {type(image).__name__} of {array.dtype}. For a"
            " file, use restore_file, or open it with tilerestore.open."
        )
    if any(math.isnan(size) for size in array.shape):
        raise InputError("The Dask array's shape is unknown. Call compute_chunk_sizes() on it.")
    if array.ndim > len(AXES) and settings.axes is None and settings.region is None:
        merged = array.reshape(-1, *array.shape[1 - len(AXES) :])
        return restore_array(merged, settings).reshape(array.shape)
    layout = name_axes(array.shape, None, settings.axes, subject="The array")
    info = ImageInfo(layout.shape, array.dtype.newbyteorder("="), layout.axes, layout.guessed)
    if not isinstance(getattr(array, "_meta", array), np.ma.MaskedArray):
        return _restore(array, None, layout, info, settings)[0]
    masked = np.ma if isinstance(array, np.ndarray) else sys.modules["dask.array"].ma
    valid = ~masked.getmaskarray(array)
    restored, crop = _restore(masked.getdata(array), valid, layout, info, settings)
    return masked.masked_array(restored, ~valid[crop])


def _is_a(image: Any, module: str, name: str) -> bool:
    """Without importing a library that the caller has not."""
    return isinstance(image, getattr(sys.modules.get(module), name, ()))


def _restore_dataarray(image: Any, settings: Settings) -> Any:
    from tilerestore.formats.xarray_view import dataarray_layout, describe_dataarray

    layout, info = dataarray_layout(image, settings.axes), describe_dataarray(image, settings.axes)
    valid = None
    if "valid" in image.coords and image.coords["valid"].dtype == bool:
        valid = image.coords["valid"].variable.set_dims(dict(image.sizes)).data
    restored, crop = _restore(image.data, valid, layout, replace(info, has_mask=False), settings)
    result = image[crop].copy(deep=False, data=restored)
    result.encoding.pop("dtype", None)  # Or saving would cast the result back, unrounded.
    return result


def _restore(
    array: Any, valid: Any, layout: Layout, info: ImageInfo, settings: Settings
) -> tuple[Any, Window]:
    """The result in the array's own order of axes, and the part of the array that it covers."""
    if info.dtype.kind not in "iuf" or info.dtype.itemsize > 8:
        raise InputError(
            f"An array of {info.dtype} is not an intensity image. Convert it to float32, if its"
            " values are intensities."
        )
    stored_dtype = info.dtype
    dtype = settings.dtype or ("float64" if info.dtype == np.float64 else "float32")
    info = with_nodata(info, settings.nodata)
    region = parse_region(settings.region, info)
    crop = tuple(region[AXES.index(a)] if a in AXES else slice(0, 1) for a in layout.letters)
    pixels = array
    if valid is not None:
        # A mask may differ between channels, as NaN may, so it is carried as NaN.
        info = replace(info, dtype=working_dtype(info.dtype))
        pixels = np.where(valid, array.astype(info.dtype), info.dtype.type(np.nan))
    elif info.dtype == np.float16:
        info = replace(info, dtype=np.dtype(np.float32))
    source = ArraySource(layout.to_tczyx(pixels), info)
    executor = Threads.of(settings.workers)
    prepared = Preparation.of(replace(settings, dtype=dtype), info)
    budget = prepared.budget(executor)
    model = prepared.fit([source], executor, stored_dtype)
    prepared.save_model(model)
    restoration = prepared.plan(source, model, budget)
    restored: Any
    if isinstance(source.array, np.ndarray):
        workers = restoration.plan.workers_within(budget, executor.workers)
        restored = _compute(restoration, region, executor.limited_to(workers))
    else:
        from tilerestore.tiling.lazy import lazy_result

        restored = lazy_result(restoration, source.array, region)
    restored = layout.from_tczyx(restored)
    if valid is not None:
        restored = np.where(valid[crop], restored, array[crop].astype(restored.dtype))
    return restored, crop


def _compute(restoration: Restoration, region: Window, executor: Executor) -> Array:
    result = np.empty(shape_of(region), restoration.dtype)
    tiles = restoration.grid(region)
    kept = Grid(tiles.shape, tiles.tile, region)
    unrounded: dict[Shape, Array] = {}

    def restore_overlapping(number: int) -> None:
        unrounded[tiles.position(number)] = restoration.restore_unrounded(tiles[number])

    def finish(number: int) -> None:
        window = intersect(kept[number], region)
        if unrounded:
            block, _ = restoration.assemble(window, lambda place, part: unrounded[place][part])
        else:
            block, _ = restoration.restore(kept[number], region)
        result[within(window, region)] = block.pixels

    if any(restoration.plan.overlap):
        executor.run(restore_overlapping, range(len(tiles)), lambda *_: None)
    executor.run(finish, range(len(kept)), lambda *_: None)
    return result
