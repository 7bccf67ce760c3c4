"""Compute exactly the pixels that a full run would write in a window, with the least work."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window, clip, grow, origin_of, shape_of, whole
from tilerestore.tiling.restoration import Restoration

LONG_RUN = 2**24
"""For images with more pixels than this, the time is measured again on a larger window."""
TIMING_MARGIN = (0, 0, 0, 256, 256)
TIMING_SECONDS = 0.15


class ExactWindows:
    """Restores windows of one channel and time point, and times the work."""

    def __init__(self, restoration: Restoration) -> None:
        leading = 5 - restoration.model.ndim
        # Planes are restored one by one, so their grouping into tasks changes no pixel.
        tile = (1,) * leading + restoration.plan.tile[leading:]
        self._restoration = replace(restoration, plan=replace(restoration.plan, tile=tile))
        self._tiles: dict[Shape, Array] = {}
        self.seconds_per_pixel: dict[int, float] = {}
        """By channel: the least processor time that a pixel took, those of the halo included."""

    def read(self, window: Window) -> Array:
        """The z-y-x pixels, in the output's type."""
        restoration = self._restoration
        if self._is_local(window):
            start = self._start(window)
            block, _ = restoration.restore(window, window)
            self._record(window, start)
        else:
            block, _ = restoration.assemble(window, self._tile_part)
        return block.pixels[0, 0]

    def time_again(self, windows: Sequence[Window]) -> None:
        """Time a larger window: one patch is too small, and includes designing the filter."""
        shape = self._restoration.info.shape
        for window in windows:
            if self._is_local(window) and math.prod(shape) > LONG_RUN:
                larger = clip(grow(window, TIMING_MARGIN), shape)
                rate = self.seconds_per_pixel[window[1].start]
                if rate * self._solved(larger) * len(windows) < TIMING_SECONDS:
                    self.read(larger)

    def work(self, window: Window) -> int:
        """The pixels that `read` has to solve, unless it has them already."""
        if self._is_local(window):
            return self._solved(window)
        grid, overlap = self._restoration.grid(window), self._restoration.plan.overlap
        tiles = (n for n in range(len(grid)) if grid.position(n) not in self._tiles)
        return sum(self._solved(grow(grid[number], overlap)) for number in tiles)

    def _is_local(self, window: Window) -> bool:
        return self._restoration.model.restorer(origin_of(window)[:3]).finite_reach

    def _tile_part(self, position: Shape, part: Window) -> Array:
        if position not in self._tiles:
            restoration = self._restoration
            tile = restoration.grid(whole(restoration.info.shape)).at(position)
            extent = grow(tile, restoration.plan.overlap)
            start = self._start(extent)
            self._tiles[position] = restoration.restore_unrounded(tile)
            self._record(extent, start)
        return self._tiles[position][part]

    def _with_halo(self, window: Window) -> Window:
        model = self._restoration.model
        halo = (0,) * (5 - model.ndim) + model.halo
        return clip(grow(window, halo), self._restoration.info.shape)

    def _solved(self, window: Window) -> int:
        return math.prod(shape_of(self._with_halo(window)))

    def _start(self, window: Window) -> float:
        """Read the pixels, then start the clock, so that decoding is not timed."""
        self._restoration.source.read(self._with_halo(window))
        return time.thread_time()

    def _record(self, window: Window, start: float) -> None:
        rate, channel = (time.thread_time() - start) / self._solved(window), window[1].start
        self.seconds_per_pixel[channel] = min(rate, self.seconds_per_pixel.get(channel, math.inf))
