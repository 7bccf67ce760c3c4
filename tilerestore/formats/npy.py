"""NumPy's .npy files, read by rows. With a memory map, every page read would count as used."""

import io
import itertools
import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window, shape_of
from tilerestore.errors import InputError, truncated
from tilerestore.formats.common.axes import Layout, name_axes
from tilerestore.formats.common.limits import check_dtype, check_shape
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.ranges import Ranges, fingerprint
from tilerestore.formats.common.series import choose_series
from tilerestore.storage.locations import Location

_HEADER_BYTES = 16384
_REQUEST_BYTES = 8 << 20
_LOCAL_GAP, _REMOTE_GAP = 16 << 10, 1 << 20
"""Reading through this many unwanted bytes costs about as much as one more request."""


@dataclass(frozen=True)
class NpySource:
    location: Location
    info: ImageInfo
    layout: Layout
    """Slowest axis first, so reversed for a file in Fortran order."""
    stored_type: np.dtype[Any]
    offset: int

    @property
    def block(self) -> Shape:
        """Axes stored after y and x, such as colour, are always read whole."""
        last = max(map(self.layout.letters.index, "yx"))
        sizes = self.layout.stored_shape
        return self.layout.expand([n if i > last else 1 for i, n in enumerate(sizes)])

    def read(self, window: Window) -> NDArray[Any]:
        return self.layout.read(window, self._read_stored)

    def read_mask(self, window: Window) -> None:
        return None

    def reduced(self, side: int) -> None:
        return None

    def fingerprint(self) -> str:
        return fingerprint(self.files())

    def files(self) -> list[Location]:
        return [self.location]

    def facts(self) -> dict[str, str]:
        return {"format": "NumPy array", "compression": "none"}

    def close(self) -> None:
        """There is nothing to close: each read opens and closes the file."""

    def _read_stored(self, window: Window) -> NDArray[Any]:
        sizes, item = self.layout.stored_shape, self.stored_type.itemsize
        strides = [item * math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
        pixels = np.empty(shape_of(window), self.info.dtype)
        axis = self._run_axis(pixels.shape, strides)
        batch = max(1, _REQUEST_BYTES // strides[axis])
        corner = sum(window[i].start * strides[i] for i in range(axis + 1))
        inner = (slice(None), *window[axis + 1 :])
        rows = np.empty((min(batch, pixels.shape[axis]), *sizes[axis + 1 :]), self.stored_type)
        with Ranges(self.location) as file:
            for outer in itertools.product(*map(range, pixels.shape[:axis])):
                start = self.offset + corner + sum(map(operator.mul, outer, strides))
                for first in range(0, pixels.shape[axis], batch):
                    part = pixels[outer][first : first + batch]
                    file.read_into(rows[: len(part)], start + first * strides[axis])
                    part[...] = rows[: len(part)][inner]
        return pixels

    def _run_axis(self, wanted: Shape, strides: list[int]) -> int:
        """The outermost axis to read in one request, unwanted bytes included."""
        gap = _LOCAL_GAP if self.location.path else _REMOTE_GAP
        axis = len(wanted) - 1
        while axis > 0 and strides[axis - 1] <= min(
            wanted[axis] * strides[axis] + gap, _REQUEST_BYTES
        ):
            axis -= 1
        return axis


def open_npy(
    location: Location, *, series: int | str | None = None, axes: str | None = None
) -> NpySource:
    choose_series([""], series, location)
    shape, fortran, dtype, offset = _read_header(location)
    check_dtype(dtype, location)
    check_shape(shape, location)
    layout = name_axes(shape, None, axes, subject=location)
    info = ImageInfo(layout.shape, dtype.newbyteorder("="), layout.axes, layout.guessed)
    size, expected = location.stat()[0], offset + math.prod(shape) * dtype.itemsize
    if size < expected:
        raise truncated(location, f"it has {size:,} of the {expected:,} bytes that it should")
    if fortran:
        if layout.letters.count("c") > 1:
            raise InputError(f"{location} is in Fortran order: --axes may name C or S, not both.")
        layout = Layout(layout.letters[::-1], layout.stored_shape[::-1])
    return NpySource(location, info, layout, dtype, offset)


def _read_header(location: Location) -> tuple[Shape, bool, np.dtype[Any], int]:
    head = io.BytesIO(location.read(0, _HEADER_BYTES))
    try:
        if np.lib.format.read_magic(head) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(head)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(head)
    except Exception as error:  # the header is Python source, whose parser raises many types
        raise truncated(location, "its .npy header cannot be read") from error
    return shape, fortran, dtype, head.tell()
