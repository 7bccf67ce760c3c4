"""The pixels and the mask of an unfinished output, as one zarr array for each level."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window, shape_of
from tilerestore.formats.base import Level
from tilerestore.formats.common.axes import Layout, mask_layout, mask_window, pixel_layout
from tilerestore.formats.common.cf import VALID
from tilerestore.formats.common.metadata import AXES, ImageInfo, at_level
from tilerestore.storage.chunks import ChunkedArray
from tilerestore.storage.codecs import DEFAULT_COMPRESSION
from tilerestore.storage.locations import Location


@dataclass(frozen=True)
class StoredLevel:
    """One level, as a `Source`."""

    info: ImageInfo
    pixels: ChunkedArray
    mask: ChunkedArray | None

    @property
    def block(self) -> Shape:
        return pixel_layout(self.info).expand(self.pixels.chunk)

    def read(self, window: Window) -> NDArray[Any]:
        return pixel_layout(self.info).read(window, self.pixels.read)

    def read_mask(self, window: Window) -> NDArray[Any] | None:
        if self.mask is None:
            return None
        return mask_layout(self.info).read(mask_window(window), self.mask.read)


@dataclass(frozen=True)
class Pyramid:
    """A `Sink` without `finish`. The arrays have only the axes that the image has."""

    folder: Location
    info: ImageInfo
    levels: tuple[Level, ...]
    compression: str = DEFAULT_COMPRESSION
    zarr_format: int = 3

    def write(
        self, level: int, window: Window, pixels: NDArray[Any], mask: NDArray[Any] | None
    ) -> None:
        layout = pixel_layout(self.info)
        self._pixels(level).write(layout.pick(window), layout.from_tczyx(pixels))
        if self.info.has_mask and window[AXES.index("c")].start == 0:
            layout, shape = mask_layout(self.info), shape_of(mask_window(window))
            valid = np.broadcast_to(True if mask is None else mask, shape)
            self._mask(level).write(layout.pick(window), layout.from_tczyx(valid))

    def read_back(self, level: int) -> StoredLevel:
        mask = self._mask(level) if self.info.has_mask else None
        return StoredLevel(at_level(self.info, level), self._pixels(level), mask)

    def _pixels(self, level: int) -> ChunkedArray:
        fill = 0 if self.info.nodata is None else self.info.nodata
        return self._array(self.folder, level, pixel_layout(self.info), self.info.dtype, fill)

    def _mask(self, level: int) -> ChunkedArray:
        return self._array(self.folder / VALID, level, mask_layout(self.info), bool, False)

    def _array(
        self, group: Location, level: int, layout: Layout, dtype: Any, fill: float
    ) -> ChunkedArray:
        sizes = self.levels[level]
        return ChunkedArray(
            group / str(level),
            layout.pick(sizes.shape),
            dtype,
            layout.pick(sizes.chunk),
            layout.pick(sizes.shard) if sizes.shard and self.zarr_format == 3 else None,
            fill,
            self.compression,
            self.zarr_format,
        )
