"""A source's channels as the planes that methods read, with their valid pixels."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tilerestore.core.planes import Array, Patch
from tilerestore.core.windows import Shape, Window
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.validity import alpha_channels, valid_mask


class Block(NamedTuple):
    """Stored t-c-z-y-x pixels, and the stored mask if there is one."""

    pixels: Array
    mask: Array | None = None

    def crop(self, window: Window) -> "Block":
        mask = None if self.mask is None else self.mask[window[0], :, *window[2:]]
        return Block(self.pixels[window], mask)


def read_block(source: Source, window: Window) -> Block:
    return Block(source.read(window), source.read_mask(window) if source.info.has_mask else None)


def may_have_holes(info: ImageInfo) -> bool:
    declared = info.nodata is not None or info.has_mask or bool(alpha_channels(info))
    return declared or info.dtype.kind == "f"


def plane_indices(window: Window, ndim: int) -> Iterator[Shape]:
    """The (t, c, z) of each plane in a window, or the (t, c) of each volume."""
    return itertools.product(*(range(s.start, s.stop) for s in window[:-ndim]))


@dataclass(frozen=True)
class SourcePlane:
    source: Source
    index: Shape
    """(t, c, z) for a plane, (t, c) for a volume."""

    @property
    def shape(self) -> Shape:
        return self.source.info.shape[len(self.index) :]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.info.dtype

    def read(self, window: Window) -> Patch:
        info = self.source.info
        pixels, mask = self._channel(self.index[1], window)
        opaque = (self._channel(alpha, window).pixels > 0 for alpha in alpha_channels(info))
        return Patch(pixels, valid_mask(pixels, info.nodata, mask, *opaque))

    def _channel(self, channel: int, window: Window) -> Block:
        index = (self.index[0], channel, *self.index[2:])
        pixels, mask = read_block(self.source, (*(slice(i, i + 1) for i in index), *window))
        only = (0,) * len(index)
        return Block(pixels[only], None if mask is None else mask[only])
