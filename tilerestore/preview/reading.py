"""Keeping a preview's reads cheap: an estimate of their cost, and a cache."""

import math

from tilerestore.core.windows import Shape, Window, grow
from tilerestore.formats.base import Source
from tilerestore.runtime.memory import MIB
from tilerestore.tiling.cache import CachedSource

LOCAL_READ = 2**16
REMOTE_READ = 2**20
"""The fixed cost of a read, as the bytes that could be decoded in that time."""
REMOTE_BYTE = 4
"""A remote byte costs as much as this many local ones."""
MARGIN = (0, 0, 0, 96, 96)
"""Most halos are narrower, so that one read serves every method."""
MAX_HELD = 96 * MIB


def read_cost(source: Source, shape: Shape, remote: bool) -> int:
    """The cost, in decoded bytes, of reading a t-c-z-y-x `shape` aligned with the blocks."""
    sides = zip(shape, source.block, source.info.shape, strict=True)
    decoded = math.prod(min(-(-n // block) * block, size) for n, block, size in sides)
    decoded *= source.info.dtype.itemsize
    return REMOTE_BYTE * decoded + REMOTE_READ if remote else decoded + LOCAL_READ


def with_stored_channels(source: Source, window: Window) -> Window:
    """The window with the other channels that reading it decodes anyway."""
    together, size = source.block[1], source.info.shape[1]
    start, stop = window[1].start // together, -(-window[1].stop // together)
    return window[0], slice(start * together, min(stop * together, size)), *window[2:]


def with_cache(source: Source) -> Source:
    """`source`, keeping the patches that it last read and a margin around each."""
    return CachedSource(
        source, lambda window: grow(with_stored_channels(source, window), MARGIN), MAX_HELD
    )
