"""Restore an array in memory, with the same fit, plan and tiles as a file."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, working_dtype
from tilerestore.core.progress import ProgressCallback, progress
from tilerestore.core.report import model_rows, table_text
from tilerestore.core.windows import Shape, Window, intersect, shape_of, within
from tilerestore.errors import InputError
from tilerestore.formats.common.axes import Layout, name_axes
from tilerestore.formats.common.metadata import AXES, ImageInfo, snap_to_nodata
from tilerestore.options.settings import Settings, parse_region
from tilerestore.options.spelling import KEYWORDS, spelled_as
from tilerestore.prepare import destinations
from tilerestore.prepare.inputs import with_nodata
from tilerestore.prepare.preparation import Preparation
from tilerestore.prepare.summary import models_of
from tilerestore.runtime.executors import Executor, Threads
from tilerestore.tiling.grid import Grid
from tilerestore.tiling.restoration import Restoration
from tilerestore.tiling.stages import RESTORING


@dataclass(frozen=True)
class ArraySource:
    """A NumPy or Dask array, as a source of pixels."""

    array: Any
    layout: Layout
    info: ImageInfo
    block = (1, 1, 1, 1, 1)

    def read(self, window: Window) -> Array:
        pixels = self.layout.read(
            window, lambda part: np.asarray(self.array[part], self.info.dtype)
        )
        pixels = snap_to_nodata(pixels, self.info.nodata).view()
        pixels.flags.writeable = False
        return pixels

    def read_mask(self, window: Window) -> None:
        return None


class _LazyRestoration(Restoration):
    """Lazy tiles run after `restore` has returned, so they respell their own errors."""

    restore = spelled_as(KEYWORDS)(Restoration.restore)
    restore_unrounded = spelled_as(KEYWORDS)(Restoration.restore_unrounded)
    assemble = spelled_as(KEYWORDS)(Restoration.assemble)


def restore_array(image: Any, settings: Settings) -> Any:
    if _is_a(image, "xarray", "DataArray"):
        return _restore_dataarray(image, settings)
    array = _as_array(image)
    if array.ndim > len(AXES) and settings.axes is None and settings.region is None:
        merged = array.reshape(-1, *array.shape[1 - len(AXES) :])
        return restore_array(merged, settings).reshape(array.shape)
    pixels, valid, layout, info = _unpack(array, settings.axes)
    restored, crop, _ = _restore(pixels, valid, layout, info, settings)
    return restored if valid is None else _ma(array).masked_array(restored, ~valid[crop])


def source_of(image: Any, axes: str | None) -> ArraySource:
    """Wrap an array of any supported kind so that it is read as a file is."""
    return _source(*_unpack(image, axes))


def _as_array(image: Any) -> Any:
    if _is_a(image, "xarray", "Dataset") or _is_a(image, "xarray", "DataTree"):
        example = next(iter(image.data_vars), "name")
        raise InputError(
            f"A {type(image).__name__} may hold several images. Give one: data[{example!r}]."
        )
    try:
        array = image if _is_a(image, "dask.array", "Array") else np.asanyarray(image)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"This {type(image).__name__} is not an array of numbers ({error}). Convert it to one."
        ) from error
    if array.dtype.kind in "SUO":
        raise InputError(
            f"The image must be an array of numbers, not {type(image).__name__} of {array.dtype}."
            " For a file, use restore_file, or open it with tilerestore.open."
        )
    if any(math.isnan(size) for size in array.shape):
        raise InputError("The Dask array's shape is unknown. Call compute_chunk_sizes() on it.")
    return array


def _unpack(image: Any, axes: str | None) -> tuple[Any, Any, Layout, ImageInfo]:
    """Return an array's plain pixels, its mask of valid pixels or None, its axes and metadata."""
    if _is_a(image, "xarray", "DataArray"):
        from tilerestore.formats.xarray_view import dataarray_layout, describe_dataarray

        layout, info = dataarray_layout(image, axes), describe_dataarray(image, axes)
        valid = None
        if "valid" in image.coords and image.coords["valid"].dtype == bool:
            valid = image.coords["valid"].variable.set_dims(dict(image.sizes)).data
        return image.data, valid, layout, replace(info, has_mask=False)
    array = _as_array(image)
    layout = name_axes(array.shape, None, axes, subject="The array")
    info = ImageInfo(layout.shape, array.dtype.newbyteorder("="), layout.axes, layout.guessed)
    if not isinstance(getattr(array, "_meta", array), np.ma.MaskedArray):
        return array, None, layout, info
    return _ma(array).getdata(array), ~_ma(array).getmaskarray(array), layout, info


def _source(
    array: Any, valid: Any, layout: Layout, info: ImageInfo, nodata: float | None = None
) -> ArraySource:
    if info.dtype.kind not in "iuf" or info.dtype.itemsize > 8:
        raise InputError(
            f"An array of {info.dtype} is not an intensity image. Convert it to float32, if its"
            " values are intensities."
        )
    info = with_nodata(info, nodata)
    if valid is not None:
        # A file's mask is shared by all channels and an array's need not be, so it becomes NaN.
        info = replace(info, dtype=working_dtype(info.dtype))
        array = np.where(valid, array.astype(info.dtype), info.dtype.type(np.nan))
    elif info.dtype == np.float16:
        info = replace(info, dtype=np.dtype(np.float32))
    return ArraySource(array, layout, info)


def _ma(array: Any) -> Any:
    """The module for masked arrays of this kind: NumPy's or Dask's."""
    return np.ma if isinstance(array, np.ndarray) else sys.modules["dask.array"].ma


def _is_a(image: Any, module: str, name: str) -> bool:
    """An `isinstance` that does not import the library if the caller has not."""
    return isinstance(image, getattr(sys.modules.get(module), name, ()))


def _restore_dataarray(image: Any, settings: Settings) -> Any:
    restored, crop, fitted = _restore(*_unpack(image, settings.axes), settings)
    result = image[crop].copy(deep=False, data=restored)
    result.encoding.pop("dtype", None)  # Otherwise saving would truncate to the input's type.
    result.encoding["fitted"] = table_text(model_rows(fitted))
    return result


def _restore(
    array: Any, valid: Any, layout: Layout, info: ImageInfo, settings: Settings
) -> tuple[Any, Window, list[dict[str, Any]]]:
    """Return the result in the array's order of axes, the part it covers, and what was fitted."""
    source = _source(array, valid, layout, info, settings.nodata)
    if settings.progress and not isinstance(source.array, np.ndarray):
        raise InputError(
            "progress cannot follow a lazy array, which is restored only when you compute it. Use"
            " dask.diagnostics.ProgressBar there."
        )
    stored_dtype, info = info.dtype, source.info
    dtype = settings.dtype or ("float64" if stored_dtype == np.float64 else "float32")
    region = parse_region(settings.region, info)
    crop = tuple(region[AXES.index(a)] if a in AXES else slice(0, 1) for a in layout.letters)
    executor = Threads.of(settings.workers)
    destinations.check_saved_model(settings)
    prepared = Preparation.of(replace(settings, dtype=dtype), info)
    budget = prepared.budget(executor)
    model = prepared.fit([source], executor, stored_dtype)
    prepared.save_model(model)
    restoration = prepared.plan(source, model, budget)
    restored: Any
    if isinstance(source.array, np.ndarray):
        workers = restoration.plan.workers_within(budget, executor.workers)
        restored = _compute(restoration, region, executor.limited_to(workers), settings.progress)
        restored = layout.from_tczyx(restored)
    else:
        from tilerestore.tiling.lazy import lazy_result

        parts = {field.name: getattr(restoration, field.name) for field in fields(restoration)}
        restored = lazy_result(_LazyRestoration(**parts), source.array, layout, region)
    if valid is not None:
        restored = np.where(valid[crop], restored, array[crop].astype(restored.dtype))
    return restored, crop, models_of(model, info)


def _compute(
    restoration: Restoration, region: Window, executor: Executor, callback: ProgressCallback | None
) -> Array:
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

    def run(stage: str, task: Callable[[int], None], count: int) -> None:
        with progress(stage, count, 0, quiet=True, callback=callback) as advance:
            executor.run(task, range(count), lambda *_: advance())

    if any(restoration.plan.overlap):
        run(RESTORING, restore_overlapping, len(tiles))
    run("blending" if unrounded else RESTORING, finish, len(kept))
    return result
