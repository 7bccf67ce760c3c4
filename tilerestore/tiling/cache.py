"""Keeping decoded pixels in memory, so that reads which overlap decode them only once."""

import math
from collections.abc import Callable

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window, clip, contains, shape_of, within
from tilerestore.formats.base import Source
from tilerestore.tiling.planes import Block, read_block


class CachedSource:
    """A source that reads more than it is asked for, and keeps it for later reads.

    `widen` gives the window to read in place of the one asked for. If that does not contain the
    one asked for, the read bypasses the cache. The newest window is always kept, and older ones
    while all fit in `most_bytes`.
    """

    def __init__(
        self, source: Source, widen: Callable[[Window], Window], most_bytes: int = 0
    ) -> None:
        self.info = source.info
        self.block: Shape = source.block
        self._source, self._widen, self._most_bytes = source, widen, most_bytes
        # Replaced, never changed in place, so threads need no lock.
        self._held: tuple[tuple[Window, Block], ...] = ()

    def read(self, window: Window) -> Array:
        block = self._cached(window)
        return self._source.read(window) if block is None else block.pixels

    def read_mask(self, window: Window) -> Array | None:
        block = self._cached(window)
        return self._source.read_mask(window) if block is None else block.mask

    def _cached(self, window: Window) -> Block | None:
        found = next((pair for pair in self._held if contains(pair[0], window)), None)
        if found is None:
            wide = clip(self._widen(window), self.info.shape)
            if not contains(wide, window):
                return None
            found = wide, self._load(wide)
        return found[1].crop(within(window, found[0]))

    def _load(self, window: Window) -> Block:
        room = self._most_bytes - math.prod(shape_of(window)) * self.info.dtype.itemsize
        kept = self._held
        while kept and sum(block.pixels.nbytes for _, block in kept) > room:
            kept = kept[:-1]
        self._held = kept  # frees the memory before the read needs it
        block = read_block(self._source, window)
        if self._most_bytes:  # a view could keep a whole strip alive, uncounted
            block = Block(block.pixels.copy(), block.mask)
        self._held = ((window, block), *self._held)
        return block


def holding(source: Source, window: Window) -> Source:
    """`source`, with one window kept in memory from the first read inside it."""
    return CachedSource(source, lambda _: window)
