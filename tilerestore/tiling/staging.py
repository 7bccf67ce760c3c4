"""Copying a source that cannot be read by window into chunks that can.

The stage's name, its bands and its chunks are part of the unfinished job's format.
"""

import math
from dataclasses import dataclass

from tilerestore.core.planes import Array
from tilerestore.core.units import size_text
from tilerestore.core.windows import Shape, Window, cells
from tilerestore.errors import InputError
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.runtime.memory import MIB, PROCESS_MEMORY
from tilerestore.storage.chunks import ChunkedArray
from tilerestore.storage.locations import Location
from tilerestore.tiling.cache import CachedSource
from tilerestore.tiling.grid import Grid

WIDEST_BLOCK = 4096
LARGEST_BLOCK = 2048 * 2048
"""If a stored block is wider or larger than this, in pixels, reading it for each tile is slow."""
BAND_BYTES = 48 * MIB
CHUNK_PIXELS = 64 * 512


def needs_staging(source: Source, small_region: bool = False) -> bool:
    height, width = map(min, source.block[3:], source.info.shape[3:])
    return height * width > LARGEST_BLOCK or (
        max(height, width) > WIDEST_BLOCK and not small_region
    )


def unstaged(source: Source) -> Source:
    """Stands in for the staged copy of a source when nothing may be written, as in a dry run.

    It reports the copy's chunk shape, so the plan is the same. It keeps the last block that it
    decoded, so that sampling decodes a large block only once.
    """

    def first_block(window: Window) -> Window:
        return next(cells(window, source.block))[1]

    cached = CachedSource(source, first_block)
    cached.block = staged_block(source)
    return cached


@dataclass(frozen=True)
class Staging:
    """The stage that copies a source into small chunks. Afterwards it reads as that copy."""

    source: Source
    folder: Location
    name = "staging"

    @property
    def info(self) -> ImageInfo:
        return self.source.info

    @property
    def grid(self) -> Grid:
        return Grid(self.info.shape, _band(self.source))

    @property
    def block(self) -> Shape:
        return staged_block(self.source)

    def __call__(self, number: int) -> int:
        window = self.grid[number]
        self._pixels.write(window, self.source.read(window))
        return 0

    def read(self, window: Window) -> Array:
        return self._pixels.read(window)

    def read_mask(self, window: Window) -> Array | None:
        return self.source.read_mask(window)

    @property
    def _pixels(self) -> ChunkedArray:
        return ChunkedArray(self.folder, self.info.shape, self.info.dtype, self.block)


def staging_workers(source: Source, budget: int, name: object) -> int:
    """How many staging tasks fit the budget at once."""
    band = math.prod(_band(source)) * source.info.dtype.itemsize
    block = math.prod(source.block) * source.info.dtype.itemsize
    task = band + 2 * block  # The band, and one block both compressed and decoded.
    if PROCESS_MEMORY + task > budget:
        raise InputError(
            f"{name} is compressed in strips or chunks of {size_text(block)} that cannot be read"
            f" in part, which takes about {size_text(PROCESS_MEMORY + task)}: over the memory"
            f" budget of {size_text(budget)}. Raise --memory, or save the image in tiles."
        )
    return (budget - PROCESS_MEMORY) // task


def _band(source: Source) -> Shape:
    """What one task copies: one stored block, or several along y if they are small."""
    t, c, z, rows, columns = map(min, source.block, source.info.shape)
    size = t * c * z * rows * columns * source.info.dtype.itemsize
    rows *= max(min(BAND_BYTES // size, 512 // rows), 1)
    return t, c, z, min(rows, source.info.shape[3]), columns


def staged_block(source: Source) -> Shape:
    rows, columns = _band(source)[3:]
    rows = _divisor(rows, source.info.shape[3], 512)
    columns = _divisor(columns, source.info.shape[4], min(max(CHUNK_PIXELS // rows, 512), 2048))
    return 1, 1, 1, rows, columns


def _divisor(side: int, size: int, limit: int) -> int:
    """The side of chunks, near `limit`, that do not straddle bands of `side`."""
    if side >= size or side <= limit:
        return min(side, limit)
    return next((n for n in range(limit, limit // 8, -1) if side % n == 0), side)
