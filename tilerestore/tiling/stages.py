"""The passes of a job from a source to a sink. Each is a grid of tasks that can be repeated.

The stages' names, their grids and the layout of `Scratch` are part of the unfinished job's format.
"""

import math
import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tilerestore.core.planes import Array, working_dtype
from tilerestore.core.units import window_text
from tilerestore.core.windows import (
    Shape,
    Window,
    intersect,
    origin_of,
    shape_of,
    shift,
    whole,
    within,
)
from tilerestore.errors import InputError, TileError
from tilerestore.formats.base import Sink
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.storage.chunks import ChunkedArray
from tilerestore.storage.locations import Location, is_disk_full
from tilerestore.tiling import pyramid
from tilerestore.tiling.grid import Grid
from tilerestore.tiling.planes import Block, read_block
from tilerestore.tiling.restoration import Restoration

RESTORING = "restoring"
RETRY_PAUSES = (0.2, 1.0, 3.0)


class Stage(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def info(self) -> ImageInfo: ...

    @property
    def grid(self) -> Grid: ...

    def __call__(self, number: int) -> int:
        """Do one task of the grid, and count the pixels that it saturated."""


@dataclass(frozen=True)
class Retrying:
    """Runs a stage's tasks, retries after I/O errors, and names the tile if an error persists."""

    stage: Stage

    def __call__(self, number: int) -> int:
        pauses = iter(RETRY_PAUSES)
        while True:
            try:
                return self.stage(number)
            except OSError as error:
                if is_disk_full(error):
                    raise
                if (pause := next(pauses, None)) is None:
                    raise TileError(
                        f"{self.place(number)} failed {len(RETRY_PAUSES) + 1} times: {error}."
                        " Fix that, and run the same command to carry on."
                    ) from error
                time.sleep(pause)
            except InputError as error:
                raise InputError(f"{self.place(number)}: {error}") from error

    def place(self, number: int) -> str:
        where = window_text(self.stage.grid[number], self.stage.info.axes)
        return f"The tile at {where} ({self.stage.name})"


@dataclass(frozen=True)
class Writer:
    """Writes finished pixels with the pyramid levels that can be made from them alone."""

    sink: Sink
    info: ImageInfo
    """Describes the output."""
    top: int

    def __call__(self, window: Window, block: Block) -> None:
        pyramid.write_block(self.sink, 0, window, block)
        pyramid.write_levels(self.sink, self.info, range(1, self.top + 1), window, block)


@dataclass(frozen=True)
class _TileStage:
    restoration: Restoration
    region: Window

    @property
    def info(self) -> ImageInfo:
        return self.restoration.info

    @property
    def grid(self) -> Grid:
        return self.restoration.grid(self.region)


@dataclass(frozen=True)
class RestoreToOutput(_TileStage):
    write: Writer
    name = RESTORING

    def __call__(self, number: int) -> int:
        tile = self.grid[number]
        block, clipped = self.restoration.restore(tile, self.region)
        self.write(within(intersect(tile, self.region), self.region), block)
        return clipped


@dataclass(frozen=True)
class Scratch:
    """Unrounded tiles with their overlap, each in its own slot of one zarr array."""

    array: ChunkedArray
    slot: Shape

    @classmethod
    def of(cls, restoration: Restoration, folder: Location) -> "Scratch":
        shape, plan = restoration.info.shape, restoration.plan
        extent = [
            min(n + 2 * o, size) for n, o, size in zip(plan.tile, plan.overlap, shape, strict=True)
        ]
        # Cut in four, so that a neighbour decodes only the rim that it needs.
        chunk = (
            1,
            1,
            *(
                -(-n // 4) if n > least else n
                for n, least in zip(extent[2:], (32, 256, 256), strict=True)
            ),
        )
        slot = tuple(-(-n // c) * c for n, c in zip(extent, chunk, strict=True))
        size = tuple(
            len(span) * n for span, n in zip(Grid(shape, plan.tile).spans, slot, strict=True)
        )
        dtype = working_dtype(restoration.info.dtype)
        # With NaN as the fill, a lost tile stops the job instead of blending in as zeros.
        return cls(ChunkedArray(folder, size, dtype, chunk, shard=slot, fill=math.nan), slot)

    def write(self, position: Shape, values: Array) -> None:
        padding = [(0, n - size) for n, size in zip(self.slot, values.shape, strict=True)]
        padded = np.pad(values, padding, constant_values=np.nan)
        self.array.write(self._place(position, whole(self.slot)), padded)

    def __call__(self, position: Shape, window: Window) -> Array:
        values = self.array.read(self._place(position, window))
        if np.isnan(values).any():
            raise OSError(f"a restored tile is missing from {self.array.location}")
        return values

    def _place(self, position: Shape, window: Window) -> Window:
        return shift(window, [i * n for i, n in zip(position, self.slot, strict=True)])


@dataclass(frozen=True)
class RestoreToScratch(_TileStage):
    scratch: Scratch
    name = RESTORING

    def __call__(self, number: int) -> int:
        values = self.restoration.restore_unrounded(self.grid[number])
        self.scratch.write(self.grid.position(number), values)
        return 0


@dataclass(frozen=True)
class Blend(_TileStage):
    scratch: Scratch
    write: Writer
    name = "blending"

    @property
    def grid(self) -> Grid:
        return Grid(shape_of(self.region), output_unit(self.restoration, self.region))

    def __call__(self, number: int) -> int:
        window = self.grid[number]
        source_window = shift(window, origin_of(self.region))
        block, clipped = self.restoration.assemble(source_window, self.scratch)
        self.write(window, block)
        return clipped


@dataclass(frozen=True)
class Reduce:
    sink: Sink
    info: ImageInfo
    shape: Shape
    """The shape of the level that is read."""
    levels: pyramid.Pass

    @property
    def name(self) -> str:
        return f"pyramid {self.levels.base + 1}"

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.levels.unit)

    def __call__(self, number: int) -> int:
        window, base = self.grid[number], self.levels.base
        block = read_block(self.sink.read_back(base), window)
        pyramid.write_levels(
            self.sink, self.info, range(base + 1, self.levels.top + 1), window, block
        )
        return 0


def needs_scratch(restoration: Restoration, region: Window) -> bool:
    """Whether tiles overlap, or do not line up with the chunks of the output."""
    tile = restoration.plan.tile
    spans = zip(region[2:], tile[2:], restoration.grid(region).spans[2:], strict=True)
    aligned = all(s.start % n == 0 or len(span) == 1 for s, n, span in spans)
    direct = aligned and pyramid.fits_chunks(tile, shape_of(region))
    return any(restoration.plan.overlap) or not direct


def scratch_bytes(restoration: Restoration, region: Window) -> int:
    """The disk space that the scratch array needs, before compression."""
    if not needs_scratch(restoration, region):
        return 0
    plan, info = restoration.plan, restoration.info
    sides = zip(plan.tile, plan.overlap, info.shape, restoration.grid(region).spans, strict=True)
    pixels = math.prod(min(len(span) * n, size) + 2 * o * len(span) for n, o, size, span in sides)
    return pixels * working_dtype(info.dtype).itemsize


def output_unit(restoration: Restoration, region: Window) -> Shape:
    """The shape that one task writes at full resolution."""
    tile = restoration.plan.tile
    if not needs_scratch(restoration, region):
        return tile
    return (*tile[:3], *(max(1 << n.bit_length() - 1, pyramid.SMALL_CHUNK) for n in tile[3:]))


def stages_of(
    restoration: Restoration,
    region: Window,
    layout: pyramid.PyramidLayout,
    sink: Sink,
    output: ImageInfo,
    scratch_folder: Location,
) -> list[Stage]:
    write = Writer(sink, output, layout.passes[0].top)
    stages: list[Stage] = [RestoreToOutput(restoration, region, write)]
    if needs_scratch(restoration, region):
        scratch = Scratch.of(restoration, scratch_folder)
        stages = [
            RestoreToScratch(restoration, region, scratch),
            Blend(restoration, region, scratch, write),
        ]
    return stages + [
        Reduce(sink, output, layout.levels[p.base].shape, p) for p in layout.passes[1:]
    ]
