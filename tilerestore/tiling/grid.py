"""Numbered tiles, computed on demand so that even a terapixel grid takes no memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tilerestore.core.windows import Shape, Window, intersect, whole


@dataclass(frozen=True)
class Grid(Sequence[Window]):
    """The tiles of an image that touch `cover`, row by row, each clipped to the image."""

    shape: Shape
    tile: Shape
    cover: Window | None = None

    @property
    def spans(self) -> list[range]:
        cover = zip(self.cover or whole(self.shape), self.tile, strict=True)
        return [range(s.start // side, -(-s.stop // side)) for s, side in cover]

    def __len__(self) -> int:
        return math.prod(map(len, self.spans))

    def position(self, number: int) -> Shape:
        if not 0 <= number < len(self):
            raise IndexError(number)
        position = []
        for span in reversed(self.spans):
            number, step = divmod(number, len(span))
            position.append(span[step])
        return tuple(reversed(position))

    def at(self, position: Shape) -> Window:
        cell = (slice(i * n, (i + 1) * n) for i, n in zip(position, self.tile, strict=True))
        return intersect(tuple(cell), whole(self.shape))

    def __getitem__(self, number: int) -> Window:  # type: ignore[override]
        return self.at(self.position(number))
