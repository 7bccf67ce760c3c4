"""A VRT mosaic or a JPEG 2000 file as a source, read by GDAL."""

import contextlib
import queue
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import MaskFlags

from tilerestore.core.windows import Shape, Window, shape_of
from tilerestore.formats.base import FileSource, Source
from tilerestore.formats.common.axes import Layout, name_axes
from tilerestore.formats.common.limits import check_dtype, check_shape, indexed_colour
from tilerestore.formats.common.metadata import ImageInfo, snap_to_nodata
from tilerestore.formats.common.optics import number
from tilerestore.formats.common.ranges import fingerprint
from tilerestore.formats.common.series import choose_series
from tilerestore.formats.common.sidecars import find_sidecars
from tilerestore.formats.geo.datasets import Dataset, open_dataset, reading
from tilerestore.formats.geo.describe import describe_dataset
from tilerestore.formats.geo.members import whole_files
from tilerestore.storage.locations import Location

_FORMAT_NAMES = {"JP2OpenJPEG": "JPEG 2000", "GTiff": "TIFF"}
_DECODED_FROM_THE_TOP = ("PNG", "JPEG")
BAND_PIXELS = 2048 * 2048
"""Going back a row in those formats means starting again. A block just over this size makes a job
copy a larger image into chunks first, in one pass."""


def open_gdal(
    location: Location, *, series: int | str | None = None, axes: str | None = None
) -> FileSource:
    choose_series([""], series, location)
    return GdalSource(location, axes)


class GdalSource:
    """Threads may not share a dataset, so each read borrows one that no other is using."""

    series: Sequence[str] = ("",)

    def __init__(self, location: Location, axes: str | None, **options: Any) -> None:
        self._location, self._axes, self._options = location, axes, options
        self._sidecars = find_sidecars(location)
        self._members = whole_files(location)
        self._idle: queue.SimpleQueue[Dataset] = queue.SimpleQueue()
        with self._borrow() as dataset:
            bands = (dataset.count,) if dataset.count > 1 else ()
            stored = (*bands, *dataset.shape)
            check_shape(stored, location)
            self._layout = name_axes(stored, "cyx"[-len(stored) :], axes, subject=location)
            self.info = describe_raster(dataset, self._layout, location)
            block = tuple(map(min, dataset.block_shapes[0], dataset.shape))
            if dataset.driver in _DECODED_FROM_THE_TOP:
                block = (min(dataset.height, BAND_PIXELS // dataset.width + 1), dataset.width)
            together = 1 if dataset.driver == "VRT" else dataset.count
            self.block: Shape = self._layout.expand((together, *block)[-len(stored) :])
            self._facts = {
                "format": _FORMAT_NAMES.get(dataset.driver, dataset.driver),
                "layout": "blocks of {} x {}".format(*block),
                "levels": str(1 + len(dataset.overviews(1))),
            }

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": None, "_members": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _idle=queue.SimpleQueue())

    @contextlib.contextmanager
    def _borrow(self) -> Iterator[Dataset]:
        with reading(self._location):
            try:
                dataset = self._idle.get_nowait()
            except queue.Empty:
                dataset = open_dataset(self._location, self._sidecars, **self._options)
            try:
                yield dataset
            except BaseException:
                dataset.close()
                raise
            if self._location.path is None:  # rasterio ties it to the thread that opened it
                dataset.close()
            else:
                self._idle.put(dataset)

    def read(self, window: Window) -> NDArray[Any]:
        return snap_to_nodata(self._layout.read(window, self._fetch), self.info.nodata)

    def _fetch(self, window: Window) -> NDArray[Any]:
        bands = window[0] if len(window) == 3 else slice(0, 1)
        numbers = list(range(bands.start + 1, bands.stop + 1))
        box = tuple((s.start, s.stop) for s in window[-2:])
        pixels = np.empty((len(numbers), *shape_of(window[-2:])), self.info.dtype)
        with self._borrow() as dataset:
            if len(set(dataset.dtypes)) == 1:
                dataset.read(numbers, window=box, out=pixels)
            else:
                for plane, band in zip(pixels, numbers, strict=True):
                    plane[...] = dataset.read(band, window=box)
        return pixels.reshape(shape_of(window))

    def read_mask(self, window: Window) -> NDArray[Any] | None:
        if not self.info.has_mask:
            return None
        with self._borrow() as dataset:
            mask = dataset.read_masks(1, window=tuple((s.start, s.stop) for s in window[3:])) > 0
        return np.broadcast_to(mask, shape_of((window[0], slice(0, 1), *window[2:])))

    def reduced(self, side: int) -> Source | None:
        """The coarsest overview with a side this long."""
        with self._borrow() as dataset:
            count = sum(max(dataset.shape) // factor >= side for factor in dataset.overviews(1))
        return GdalSource(self._location, self._axes, overview_level=count - 1) if count else None

    def fingerprint(self) -> str:
        return fingerprint(self.files())

    def files(self) -> list[Location]:
        return [*(self._members or whole_files(self._location)), *self._sidecars]

    def facts(self) -> dict[str, str]:
        return dict(self._facts)

    def close(self) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                self._idle.get_nowait().close()


def describe_raster(dataset: Dataset, layout: Layout, location: Location) -> ImageInfo:
    dtype = np.result_type(*("c8" if "complex" in name else name for name in set(dataset.dtypes)))
    bits = int(dataset.tags(1, "IMAGE_STRUCTURE").get("NBITS", 0))
    check_dtype(np.dtype(bool) if bits == 1 else dtype, location)
    if any(meaning.name == "palette" for meaning in dataset.colorinterp):
        raise indexed_colour(location)
    flags = dataset.mask_flag_enums[0]
    info = ImageInfo(
        layout.shape,
        dtype,
        layout.axes,
        samples=layout.shape[1],
        significant_bits=bits if 0 < bits < 8 * dtype.itemsize and dtype.kind != "f" else None,
    )
    info = describe_dataset(info, dataset, location)
    if dataset.driver in _DECODED_FROM_THE_TOP:
        tags = dict(info.tags)
        turn = int(number(tags.pop("EXIF_Orientation", 1)))
        info = replace(info, tags=tags, orientation=turn if turn in range(1, 9) else 1)
    profile = dataset.tags(ns="COLOR_PROFILE").get("SOURCE_ICC_PROFILE")
    info = replace(info, icc_profile=profile)
    is_own = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
    return replace(info, has_mask=is_own or not flags)  # no flag: a mask of the band's own
