"""NumPy's .npy files."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window
from tilerestore.errors import InputError, truncated
from tilerestore.formats.common.axes import Layout, name_axes
from tilerestore.formats.common.limits import check_dtype, check_shape
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.ranges import fingerprint
from tilerestore.formats.common.raw import RawArray
from tilerestore.formats.common.series import choose_series
from tilerestore.storage.locations import Location

_HEADER_BYTES = 16384


@dataclass(frozen=True)
class NpySource:
    location: Location
    info: ImageInfo
    layout: Layout
    """Slowest axis first, so reversed for a file in Fortran order."""
    pixels: RawArray
    series = ("",)

    @property
    def block(self) -> Shape:
        """Axes stored after y and x, such as colour, are always read whole."""
        last = max(map(self.layout.letters.index, "yx"))
        sizes = self.layout.stored_shape
        return self.layout.expand([n if i > last else 1 for i, n in enumerate(sizes)])

    def read(self, window: Window) -> NDArray[Any]:
        return self.layout.read(window, self.pixels.read)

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


def open_npy(
    location: Location, *, series: int | str | None = None, axes: str | None = None
) -> NpySource:
    choose_series([""], series, location)
    shape, fortran, dtype, offset = _read_header(location)
    check_dtype(dtype, location)
    check_shape(shape, location)
    layout = name_axes(shape, None, axes, subject=location)
    info = ImageInfo(layout.shape, dtype.newbyteorder("="), layout.axes, layout.guessed)
    if fortran:
        if layout.letters.count("c") > 1:
            raise InputError(f"{location} is in Fortran order: --axes may name C or S, not both.")
        layout = Layout(layout.letters[::-1], layout.stored_shape[::-1])
    pixels = RawArray.packed(location, offset, layout.stored_shape, dtype)
    pixels.check_fits()
    return NpySource(location, info, layout, pixels)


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
