"""Pages as one array with any number of axes."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window, shape_of
from tilerestore.errors import truncated
from tilerestore.formats.tiff.pages import Page
from tilerestore.storage.locations import Location

PAGE_AXES = 5


@dataclass(frozen=True)
class Stack:
    shape: Shape
    """The axes that count pages, then the axes of one page. Axes of length 1 are optional."""
    page: Callable[[int], Page]
    files: tuple[Location, ...]

    @classmethod
    def of(cls, shape: Shape, pages: Sequence[Page]) -> "Stack":
        first = pages[0]
        for page in pages:
            if (page.shape, page.dtype.name) != (first.shape, first.dtype.name):
                raise truncated(page.location, "the planes of one image differ in size or type")
        files = {str(page.location): page.location for page in pages}
        return cls(shape, pages.__getitem__, tuple(files.values()))

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.page(0).dtype.newbyteorder("=")

    @property
    def block(self) -> Shape:
        sides = dict(zip(self._places[-PAGE_AXES:], self.page(0).block, strict=True))
        return tuple(sides.get(axis, 1) for axis in range(len(self.shape)))

    @property
    def sample_axis(self) -> int | None:
        """The axis along which the samples of one pixel lie, if there are several."""
        planar, *_, interleaved = self._places[-PAGE_AXES:]
        return interleaved if planar is None else planar

    def read(self, window: Window, fill: float = 0) -> NDArray[Any]:
        stored = tuple(slice(0, 1) if axis is None else window[axis] for axis in self._places)
        outer, inner = stored[:-PAGE_AXES], stored[-PAGE_AXES:]
        sizes = [self.shape[axis] for axis in self._places[:-PAGE_AXES] if axis is not None]
        pixels = np.empty((math.prod(shape_of(outer)), *shape_of(inner)), self.dtype)
        indices = itertools.product(*(range(s.start, s.stop) for s in outer))
        for target, index in zip(pixels, indices, strict=True):
            number = 0
            for position, size in zip(index, sizes, strict=True):
                number = number * size + position
            self.page(number).read_into(target, inner, fill)
        return pixels.reshape(shape_of(window))

    @cached_property
    def _places(self) -> list[int | None]:
        """The index in `shape` of each axis that counts pages, then of a page's five axes."""
        axes: list[int | None] = [axis for axis, n in enumerate(self.shape) if n > 1]
        inner = [axes.pop() if n > 1 else None for n in reversed(self.page(0).shape)]
        return axes + inner[::-1]


def is_made_of(shape: Shape, page_shape: Shape) -> bool:
    """Whether the last axes of `shape` are those of a page, 1s aside."""
    whole, page = ([n for n in sizes if n > 1] for sizes in (shape, page_shape))
    return whole[len(whole) - len(page) :] == page
