"""Joining overlapping tiles with weights that sum to one."""

from collections.abc import Callable

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window, clip, grow, intersect, shape_of, within
from tilerestore.tiling.grid import Grid


def ramp(part: slice, tile: slice, overlap: int, size: int) -> Array:
    """A tile's weights along one axis. It fades across each edge at which it has a neighbour."""
    centres = np.arange(part.start, part.stop) + 0.5
    weights = np.ones(len(centres))
    if tile.start > 0:
        weights *= np.clip((centres - tile.start + overlap) / (2 * overlap), 0, 1)
    if tile.stop < size:
        weights *= np.clip((tile.stop + overlap - centres) / (2 * overlap), 0, 1)
    return weights


def blend(
    window: Window, grid: Grid, overlap: Shape, tiles: Callable[[Shape, Window], Array]
) -> Array:
    """The weighted sum over `window` of the tiles of `grid`, which must be all that reach it."""
    mean: Array | None = None
    for number in range(len(grid)):
        tile = grid[number]
        extent = clip(grow(tile, overlap), grid.shape)
        part = intersect(extent, window)
        values = tiles(grid.position(number), within(part, extent))
        if mean is None:
            mean = np.zeros(shape_of(window), values.dtype)
            total = np.zeros(shape_of(window), values.dtype)
        weight = np.ones((), values.dtype)
        for axis in np.flatnonzero(overlap):
            weights = ramp(part[axis], tile[axis], overlap[axis], grid.shape[axis])
            weight = weight * weights.astype(values.dtype).reshape(-1, *[1] * (4 - axis))
        # A running mean, so that a value on which the tiles agree is kept to the bit.
        place = within(part, window)
        total[place] += weight
        step = values - mean[place]
        step *= weight / total[place]
        mean[place] += step
    assert mean is not None
    return mean
