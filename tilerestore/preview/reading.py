"""Reading little: what a read costs, and a source that does not decode a patch twice."""

import math
import threading

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window, clip, contains, grow, within
from tilerestore.formats.base import Source
from tilerestore.runtime.memory import MIB
from tilerestore.tiling.planes import Block, read_block

LOCAL_READ = 2**16
REMOTE_READ = 2**20
"""The fixed cost of a read, as the bytes that could be decoded in that time."""
REMOTE_BYTE = 4
MARGIN = (0, 0, 0, 96, 96)
"""Most halos are narrower, so that one read serves every method."""
MOST_HELD = 96 * MIB


def read_cost(source: Source, shape: Shape, remote: bool) -> int:
    """In bytes decoded, for a window of this t-c-z-y-x shape that starts where a block does."""
    sides = zip(shape, source.block, source.info.shape, strict=True)
    decoded = math.prod(min(-(-n // block) * block, size) for n, block, size in sides)
    decoded *= source.info.dtype.itemsize
    return REMOTE_BYTE * decoded + REMOTE_READ if remote else decoded + LOCAL_READ


def with_stored_channels(source: Source, window: Window) -> Window:
    """The window with the other channels that reading it decodes anyway."""
    together, size = source.block[1], source.info.shape[1]
    start, stop = window[1].start // together, -(-window[1].stop // together)
    return window[0], slice(start * together, min(stop * together, size)), *window[2:]


class Remembering:
    """A source that keeps what it last read, with the pixels around it."""

    def __init__(self, source: Source) -> None:
        self.info, self.block, self._source = source.info, source.block, source
        self._held: list[tuple[Window, Block]] = []
        self._lock = threading.Lock()

    def read(self, window: Window) -> Array:
        return self._block(window).pixels

    def read_mask(self, window: Window) -> Array | None:
        return self._block(window).mask

    def _block(self, window: Window) -> Block:
        for held, block in self._held:
            if contains(held, window):
                return block.crop(within(window, held))
        held = clip(grow(with_stored_channels(self, window), MARGIN), self.info.shape)
        pixels, mask = read_block(self._source, held)
        block = Block(pixels.copy(), mask)  # A view would keep a whole strip alive.
        with self._lock:
            kept = [(held, block), *self._held]
            while len(kept) > 1 and sum(b.pixels.nbytes for _, b in kept) > MOST_HELD:
                kept.pop()
            self._held = kept
        return block.crop(within(window, held))
