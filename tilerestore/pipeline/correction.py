"""Camera corrections: (raw - dark - offset) / gain, the gain being the flat field over its mean."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.units import shape_text
from tilerestore.core.windows import Shape, Window
from tilerestore.errors import InputError, unknown, warn
from tilerestore.formats.base import FileSource
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.registry import open_source
from tilerestore.options import values
from tilerestore.storage.locations import Location
from tilerestore.tiling.grid import Grid

KEYS = ("dark", "offset", "flat")
BLOCK = (2048, 2048)


def parse_correction(given: Mapping[str, Any]) -> dict[str, Any]:
    """With `offset` as a tuple: one value, or one for each channel."""
    parsed: dict[str, Any] = {}
    for key, value in given.items():
        if key not in KEYS:
            raise unknown("correction", key, KEYS)
        if key != "offset" and not isinstance(value, str | os.PathLike):
            raise InputError(
                f"The correction {key} must name an image file. For a level, use offset."
            )
        try:
            levels = value if isinstance(value, list | tuple) and value else [value]
            parsed[key] = tuple(map(values.number(), levels)) if key == "offset" else value
        except ValueError:
            raise InputError(
                f"The offset is {value!r}. Give a number, or one per channel."
            ) from None
    return parsed


class Correction:
    halo = 0

    def __init__(
        self, dark: Any = None, flat: Any = None, offset: tuple[float, ...] = (0.0,)
    ) -> None:
        self._offset = offset
        self._dark = open_source(dark) if dark else None
        self._flat = open_source(flat) if flat else None
        counts = {_count(frame) for frame in self._frames.values()} | {len(offset)}
        sizes = {frame.info.shape[3:] for frame in self._frames.values()}
        if len(counts - {1}) > 1 or len(sizes) > 1:
            raise InputError("dark, flat and offset differ in size or channels. Make them alike.")
        self._channels = max(counts)
        self._means = [self._mean_of_flat(c) for c in range(self._channels)] if flat else []

    @property
    def _frames(self) -> dict[str, FileSource]:
        frames = {"dark": self._dark, "flat": self._flat}
        return {name: frame for name, frame in frames.items() if frame}

    def __call__(self, pixels: Array, index: Shape, window: Window) -> Array:
        channel = index[1] % self._channels
        floor = self._floor(channel, window[-2:])
        pixels -= floor
        if self._flat:
            lit = _read(self._flat, channel, window[-2:]) - floor
            pixels *= np.divide(
                self._means[channel], lit, out=np.ones_like(lit), where=_usable(lit)
            )
        return pixels

    def _floor(self, channel: int, window: Window) -> Any:
        offset = self._offset[channel % len(self._offset)]
        if self._dark is None:
            return offset
        dark = _read(self._dark, channel, window)
        if not np.isfinite(dark).all():
            raise InputError("The dark frame holds NaN or infinity. Fill those pixels in.")
        return dark + offset

    def _lit_blocks(self, channel: int) -> Iterator[Array]:
        assert self._flat is not None
        for window in Grid(self._flat.info.shape[3:], BLOCK):
            yield _read(self._flat, channel, window) - self._floor(channel, window)

    def _mean_of_flat(self, channel: int) -> float:
        total, good, dead = 0.0, 0, 0
        for lit in self._lit_blocks(channel):
            usable = lit[_usable(lit)]
            total, good, dead = (
                total + usable.sum(),
                good + usable.size,
                dead + lit.size - usable.size,
            )
        if dead >= good:
            raise InputError(
                "Most of the flat field is no brighter than the dark frame and offset, which are"
                " taken from it too. Give the flat field as the camera recorded it."
            )
        if dead:
            warn(f"{dead} pixels of the flat field show no light, so their gain is left at 1.")
        return float(total / good)

    def check(self, info: ImageInfo) -> None:
        for name, frame in self._frames.items():
            if frame.info.shape[3:] != info.shape[3:]:
                raise InputError(
                    f"The {name} frame is {shape_text(frame.info.shape[3:])} pixels, and the image"
                    f" {shape_text(info.shape[3:])}. Give one of the image's size."
                )
        if self._channels not in (1, info.shape[1]):
            raise InputError(
                f"The corrections have {self._channels} planes or values, and the image has"
                f" {info.shape[1]} channels. Give one for all (average a stack), or one for each."
            )

    def files(self) -> list[Location]:
        return [file for frame in self._frames.values() for file in frame.files()]

    def identity(self) -> str:
        frames = (f"{name}={frame.fingerprint()}" for name, frame in self._frames.items())
        return ":".join(("correct", *frames, f"offset={','.join(map(str, self._offset))}"))

    def close(self) -> None:
        for frame in self._frames.values():
            frame.close()


def _usable(lit: Array) -> Array:
    return np.isfinite(lit) & (lit > 0)


def _count(frame: FileSource) -> int:
    """A frame's planes are its channels, whether or not the file names them so."""
    return int(np.prod(frame.info.shape[:3]))


def _read(frame: FileSource, channel: int, window: Window) -> Array:
    index = np.unravel_index(channel % _count(frame), frame.info.shape[:3])
    return frame.read((*(slice(int(i), int(i) + 1) for i in index), *window))[0, 0, 0].astype(float)
