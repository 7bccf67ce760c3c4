"""An uncompressed array inside a file. A memory map would count every page it read as used."""

import itertools
import math
import operator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window, origin_of, shape_of
from tilerestore.errors import truncated
from tilerestore.formats.common.ranges import LARGEST_REQUEST, Ranges
from tilerestore.storage.locations import Location

_LOCAL_GAP, _REMOTE_GAP = 16 << 10, 1 << 20
"""Reading through this many unwanted bytes costs about as much as one more request."""


@dataclass(frozen=True)
class RawArray:
    location: Location
    offset: int
    shape: Shape
    dtype: np.dtype[Any]
    """In the file's byte order."""
    strides: Shape
    """In bytes."""

    @classmethod
    def packed(cls, location: Location, offset: int, shape: Shape, dtype: np.dtype[Any]) -> Self:
        """An array in C order, with no gaps."""
        strides = (dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return cls(location, offset, shape, dtype, tuple(strides))

    @property
    def end(self) -> int:
        """The offset of the first byte after the array."""
        return self.offset + self._span(self.shape, self.strides)

    def check_fits(self) -> None:
        if (size := self.location.stat()[0]) < self.end:
            evidence = f"it has {size:,} of the {self.end:,} bytes that it should"
            raise truncated(self.location, evidence)

    def read(self, window: Window) -> NDArray[Any]:
        """In native byte order."""
        pixels = np.empty(shape_of(window), self.dtype.newbyteorder("="))
        order = sorted(range(pixels.ndim), key=lambda axis: -self.strides[axis])
        target, strides = pixels.transpose(order), tuple(self.strides[axis] for axis in order)
        corner = self.offset + _distance(origin_of(window), self.strides)
        axis = self._run_axis(target.shape, strides)
        batch = max(1, LARGEST_REQUEST // max(strides[axis], 1))
        with Ranges(self.location) as file:
            for outer in itertools.product(*map(range, target.shape[:axis])):
                for first in range(0, target.shape[axis], batch):
                    part = target[outer][first : first + batch]
                    data = np.empty(self._span(part.shape, strides[axis:]), np.uint8)
                    file.read_into(data, corner + _distance((*outer, first), strides))
                    part[...] = np.ndarray(part.shape, self.dtype, data, strides=strides[axis:])
        return pixels

    def _span(self, shape: Shape, strides: Shape) -> int:
        return _distance(tuple(n - 1 for n in shape), strides) + self.dtype.itemsize

    def _run_axis(self, wanted: Shape, strides: Shape) -> int:
        """The outermost axis to read in one request, unwanted bytes included."""
        gap = _LOCAL_GAP if self.location.path else _REMOTE_GAP
        axis = len(wanted) - 1
        while axis > 0 and strides[axis - 1] <= min(
            wanted[axis] * strides[axis] + gap, LARGEST_REQUEST
        ):
            axis -= 1
        return axis


def _distance(index: Shape, strides: Shape) -> int:
    return sum(map(operator.mul, index, strides))
