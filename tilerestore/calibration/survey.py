"""Walk over an image of any size in blocks of bounded size."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window, cells, clip, origin_of, shape_of, shift, whole

Pixels = NDArray[np.float32]

MAX_BLOCKS = 64
"""The most blocks searched, so that a search ends in minutes. --region searches elsewhere."""


@dataclass(frozen=True)
class Picture:
    """One 2-D or 3-D channel that is read by window, with NaN for what is not valid."""

    shape: Shape
    read: Callable[[Window], Pixels]
    area: Window | None = None
    """Where to search, if not everywhere. What is found there may reach beyond it."""

    def blocks(self, voxels: int) -> list[Window]:
        """Blocks of about `voxels` each. The central ones, where optics are best, come first."""
        if self.area is not None:
            inside = Picture(shape_of(self.area), self.read).blocks(voxels)
            return [shift(block, origin_of(self.area)) for block in inside]
        depth = [min(n, 256) for n in self.shape[:-2]]
        area = voxels // math.prod(depth)
        rows = min(self.shape[-2], max(math.isqrt(area), area // self.shape[-1]))
        counts = [
            -(-n // side) for n, side in zip(self.shape, [*depth, rows, area // rows], strict=True)
        ]
        cell = [-(-n // count) for n, count in zip(self.shape, counts, strict=True)]
        near = tuple(
            slice(n // 2 - MAX_BLOCKS * side // 2, n // 2 + MAX_BLOCKS * side // 2)
            for n, side in zip(self.shape, cell, strict=True)
        )
        blocks = [clip(block, self.shape) for _, block in cells(clip(near, self.shape), cell)]
        middle = _centre(whole(self.shape))
        return sorted(blocks, key=lambda block: math.dist(_centre(block), middle))[:MAX_BLOCKS]


def _centre(window: Window) -> list[float]:
    return [(s.start + s.stop) / 2 for s in window]
