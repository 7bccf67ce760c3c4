"""A source's channels as the planes that methods read, with their valid pixels."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tilerestore.core.planes import Array, Patch
from tilerestore.core.windows import Shape, Window, contains, within
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import ImageInfo


class Block(NamedTuple):
    """Stored t-c-z-y-x pixels, and the stored mask if there is one."""

    pixels: Array
    mask: Array | None = None

    def crop(self, window: Window) -> "Block":
        mask = None if self.mask is None else self.mask[window[0], :, *window[2:]]
        return Block(self.pixels[window], mask)


def read_block(source: Source, window: Window) -> Block:
    return Block(source.read(window), source.read_mask(window) if source.info.has_mask else None)


def alpha_channels(info: ImageInfo) -> list[int]:
    return [index for index, channel in enumerate(info.channels) if channel.is_alpha]


def may_have_holes(info: ImageInfo) -> bool:
    declared = info.nodata is not None or info.has_mask or bool(alpha_channels(info))
    return declared or info.dtype.kind == "f"


def stored_nodata(nodata: float | None, dtype: np.dtype[Any]) -> Any:
    """The nodata value in the pixels' own type; None if no finite pixel can equal it."""
    if nodata is None or not np.isfinite(nodata):
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return dtype.type(nodata)
    limits = np.iinfo(dtype)
    fits = nodata == int(nodata) and limits.min <= nodata <= limits.max
    return dtype.type(int(nodata)) if fits else None


def valid_pixels(pixels: Array, nodata: float | None, *masks: Array | None) -> Array | None:
    """Which pixels are measurements; None if all are."""
    tests = [mask for mask in masks if mask is not None]
    if pixels.dtype.kind == "f":
        tests.append(np.isfinite(pixels))
    if (value := stored_nodata(nodata, pixels.dtype)) is not None:
        tests.append(pixels != value)
    valid = None
    for test in tests:
        if not test.all():
            valid = test if valid is None else valid & test
    return valid


def plane_indices(window: Window, ndim: int) -> Iterator[Shape]:
    """The (t, c, z) of each plane in a window, or the (t, c) of each volume."""
    return itertools.product(*(range(s.start, s.stop) for s in window[:-ndim]))


class Reader:
    """A source with one window held in memory, so that a tile's pixels are decoded once."""

    def __init__(self, source: Source, held: Window | None = None) -> None:
        self.source = source
        self.held = held
        self._block: Block | None = None

    def read(self, window: Window) -> Block:
        if self.held is None or not contains(self.held, window):
            return read_block(self.source, window)
        if self._block is None:
            self._block = read_block(self.source, self.held)
        return self._block.crop(within(window, self.held))


@dataclass(frozen=True)
class SourcePlane:
    reader: Reader
    index: Shape
    """(t, c, z) for a plane, (t, c) for a volume."""

    @property
    def shape(self) -> Shape:
        return self.reader.source.info.shape[len(self.index) :]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.reader.source.info.dtype

    def read(self, window: Window) -> Patch:
        info = self.reader.source.info
        pixels, mask = self._channel(self.index[1], window)
        opaque = (self._channel(alpha, window).pixels > 0 for alpha in alpha_channels(info))
        return Patch(pixels, valid_pixels(pixels, info.nodata, mask, *opaque))

    def _channel(self, channel: int, window: Window) -> Block:
        index = (self.index[0], channel, *self.index[2:])
        pixels, mask = self.reader.read((*(slice(i, i + 1) for i in index), *window))
        only = (0,) * len(index)
        return Block(pixels[only], None if mask is None else mask[only])
