"""Pixels as the PNG files that a page embeds."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

import imagecodecs
import numpy as np

from tilerestore.core.planes import Array

TAIL = 0.001
"""The share of the pixels that may be too dark for the scale, and the share too bright."""


class DisplayRange(NamedTuple):
    """The values that are shown as black and as white."""

    black: float
    white: float

    @classmethod
    def spanning(cls, groups: Sequence[Array]) -> "DisplayRange":
        """For all but the extremes of each group of finite values."""
        filled = [values.astype(float) for values in groups if values.size]
        for tail in (TAIL, 0):
            ends = [np.quantile(values, [tail, 1 - tail]) for values in filled]
            low, high = (float(np.min(ends)), float(np.max(ends))) if ends else (0.0, 0.0)
            if low < high:
                return cls(low, high)
        return cls(low - (abs(low) or 1), high + (abs(low) or 1))

    def png(self, pixels: Array, valid: Array | None = None) -> str:
        """A data URL. Pixels that are not valid or not finite are transparent."""
        known = np.isfinite(pixels) if valid is None else valid & np.isfinite(pixels)
        values = np.where(known, pixels.astype(float), self.black)
        shares = (values - self.black) / (self.white - self.black)
        grey = np.rint(255 * np.clip(shares, 0, 1)).astype(np.uint8)
        picture = grey if known.all() else np.dstack([grey, known * np.uint8(255)])
        return png_url(picture)


def png_url(picture: Array) -> str:
    room = 3 * picture.nbytes + 1024  # The encoder's own guess is too small for narrow pictures.
    data = imagecodecs.png_encode(np.ascontiguousarray(picture), out=room)
    return "data:image/png;base64," + base64.b64encode(data).decode()


def stack_views(volume: Array, planes: Sequence[int], row: int) -> Array:
    """Some planes of a z-y-x volume one under the other, and then a row's x-z section, if deep."""
    section = [volume[:, row]] if len(volume) > 1 else []
    return np.concatenate([*(volume[z] for z in planes), *section])
