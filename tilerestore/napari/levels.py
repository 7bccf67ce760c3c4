"""The pyramid of a result layer.

A view of a whole gigapixel image would cost the whole job, to show detail that is far smaller than
a pixel of the screen. So only the two finest levels are restored, and the others are the input's.
"""

from typing import Any

import numpy as np

from tilerestore.napari.inputs import Input, lazy
from tilerestore.napari.lazy_view import LazyView
from tilerestore.napari.tiles import Tiles

WHOLE_PLANE = 4096**2
"""A plane of up to this many pixels needs no pyramid."""
COARSEST_SIDE = 1024
HELD_BYTES = 256 * 2**20
"""A level that the input lacks is read once and held, if it is no larger than this."""


def levels_of(source: Input, tiles: Tiles) -> list[Any]:
    shape, dims, rgb = source.array.shape, source.array.dims, source.layer.rgb
    last = len(shape) - 1 - rgb
    y, x = (dims.index("y"), dims.index("x")) if {"y", "x"} <= set(dims) else (last - 1, last)
    own = [
        level if isinstance(level, np.ndarray) else lazy(level, rgb)
        for level in source.layer.levels
    ]

    def every(step: int) -> tuple[slice, ...]:
        return tuple(slice(None, None, step if i in (y, x) else 1) for i in range(len(shape)))

    whole = LazyView(tiles, tuple(map(range, shape)), own[0])
    if shape[y] * shape[x] <= WHOLE_PLANE:
        return [whole]

    halved = whole[every(2)]
    for level in own[1:2]:
        if all(
            0 <= n - m <= (i in (y, x))
            for i, (n, m) in enumerate(zip(halved.shape, level.shape, strict=True))
        ):
            steps = zip(level.shape, (part.step for part in every(2)), strict=True)
            halved = LazyView(tiles, tuple(range(0, n * step, step) for n, step in steps), level)
    levels, factor = [whole, halved], 4
    while len(levels) == 2 or max(levels[-1].shape[y], levels[-1].shape[x]) > COARSEST_SIDE:
        fine_enough = (level for level in own if shape[x] // level.shape[x] <= factor)
        level = min(fine_enough, key=lambda level: level.shape[x])
        if (step := round(factor * level.shape[x] / shape[x])) > 1:
            level = level[every(step)]
            if level.nbytes <= HELD_BYTES and len(shape) == 2 + rgb:
                level = np.asarray(level)
                own.append(level)
        # The canvas cannot change its pixel type from one level to the next.
        levels.append(level if level.dtype == whole.dtype else lazy(level, rgb).astype(whole.dtype))
        factor *= 2
    return levels
