"""What happens to one tile. Files, arrays, clusters and previews all come through here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.errors import InputError, TileError
from tilerestore.formats.base import Source
from tilerestore.formats.metadata import ImageInfo
from tilerestore.methods.base import Array, DerivedPlane, Patch, Plane, Restorer, working_dtype
from tilerestore.tiling import rounding
from tilerestore.tiling.blending import blend
from tilerestore.tiling.grid import Grid
from tilerestore.tiling.model import Model
from tilerestore.tiling.plan import Plan
from tilerestore.tiling.planes import Block, Reader, SourcePlane, may_have_holes, plane_indices
from tilerestore.tiling.steps import NO_STEPS, Steps, through
from tilerestore.units import window_text
from tilerestore.windows import Shape, Window, clip, grow, intersect, shape_of, within

RUNAWAY = 1e6
"""An iteration that ends this many times above the largest measurement has diverged."""

TileStore = Callable[[Shape, Window], Array]
"""Gives part of the unrounded tile at a grid position. The window counts from the tile's corner."""


@dataclass(frozen=True)
class RestoredPlane(DerivedPlane):
    restorer: Restorer

    def read(self, window: Window) -> Patch:
        valid = self.plane.read(window).valid
        if valid is not None and not valid.any():
            return Patch(np.zeros(valid.shape, self.dtype), valid)
        restored = self.restorer.restore(self.plane, window)
        if valid is not None:
            # Any restored value will do, and one of its own keeps the tile within its bounds.
            restored[~valid] = restored.flat[np.argmax(valid)]
        if not self.restorer.finite_reach and not _is_bounded(
            restored, self.plane, window, self.restorer
        ):
            raise rounding.NotFinite
        return Patch(restored, valid)


def _is_bounded(restored: Array, plane: Plane, window: Window, restorer: Restorer) -> bool:
    measured = plane.read(clip(grow(window, restorer.halo), plane.shape)).measured
    largest = max(-float(measured.min()), float(measured.max())) or np.inf
    return max(-float(restored.min()), float(restored.max())) < RUNAWAY * largest


@dataclass(frozen=True)
class Restoration:
    source: Source
    model: Model
    plan: Plan
    dtype: np.dtype[Any]
    """Of the output."""
    steps: Steps = NO_STEPS

    @property
    def info(self) -> ImageInfo:
        return self.source.info

    def grid(self, region: Window) -> Grid:
        """The tiles on which a region's pixels depend."""
        cover = clip(grow(region, self.plan.overlap), self.info.shape)
        return Grid(self.info.shape, self.plan.tile, cover)

    def restore(self, tile: Window, region: Window) -> tuple[Block, int]:
        """The finished pixels of a tile that lie in a region, and how many of them saturated.

        The tile is restored whole, so that no region changes a bit of the result.
        """
        reader, kept = self._reader(tile), intersect(tile, region)
        core = within(kept, tile)[-self.model.ndim :]
        return self._finish(kept, reader, lambda index: self._plane(reader, index, tile)[core])

    def restore_unrounded(self, tile: Window) -> Array:
        """A tile with its overlap, for `assemble`."""
        window = clip(grow(tile, self.plan.overlap), self.info.shape)
        reader = self._reader(window)
        values = np.empty(shape_of(window), working_dtype(self.info.dtype))
        for index, place in self._planes(window):
            values[place] = restored = self._plane(reader, index, window)
            if not np.isfinite(restored).all():
                raise self._diverged(window)
        return values

    def assemble(self, window: Window, tiles: TileStore) -> tuple[Block, int]:
        """The finished pixels of a window, from the unrounded tiles that overlap it."""

        def plane(index: Shape) -> Array:
            part = (*(slice(i, i + 1) for i in index), *window[len(index) :])
            return blend(part, self.grid(part), self.plan.overlap, tiles)[(0,) * len(index)]

        return self._finish(window, Reader(self.source, window), plane)

    def _reader(self, window: Window) -> Reader:
        halo = (0,) * (5 - self.model.ndim) + tuple(h + self.steps.halo for h in self.model.halo)
        return Reader(self.source, clip(grow(window, halo), self.info.shape))

    def _planes(self, window: Window) -> Iterator[tuple[Shape, Shape]]:
        """Each plane's index in the image, and in the window."""
        for index in plane_indices(window, self.model.ndim):
            yield index, tuple(i - s.start for i, s in zip(index, window, strict=False))

    def _plane(self, reader: Reader, index: Shape, window: Window) -> Array:
        stored, part = SourcePlane(reader, index), window[len(index) :]
        if self.info.channel(index[1]).is_alpha:
            return stored.read(part).pixels.astype(working_dtype(self.info.dtype))
        corrected = through(stored, self.steps.before, index)
        restored = RestoredPlane(corrected, self.model.restorer(index))
        try:
            return through(restored, self.steps.after, index).read(part).pixels
        except rounding.NotFinite:
            raise self._diverged(window) from None

    def _finish(
        self, window: Window, reader: Reader, values_of: Callable[[Shape], Array]
    ) -> tuple[Block, int]:
        pixels = np.empty(shape_of(window), self.dtype)
        clipped = 0
        for index, place in self._planes(window):
            out, is_alpha = pixels[place], self.info.channel(index[1]).is_alpha
            stored, valid = out, None
            if may_have_holes(self.info) and not is_alpha:
                stored, valid = SourcePlane(reader, index).read(window[len(index) :])
            if valid is not None and not valid.any():
                out[...] = self._as_output(stored, window)
                continue
            try:
                clipped += rounding.store(values_of(index), out)
            except rounding.NotFinite:
                raise self._diverged(window) from None
            if not is_alpha:
                rounding.avoid_nodata(out, self.info.nodata)
            if valid is not None:
                out[~valid] = self._as_output(stored[~valid], window)
        return Block(pixels, reader.read(window).mask if self.info.has_mask else None), clipped

    def _as_output(self, missing: Array, window: Window) -> Array:
        """What stood in the holes, in the output's type."""
        if self.dtype.kind == "f" or missing.dtype == self.dtype:
            with np.errstate(over="ignore"):
                return missing.astype(self.dtype, copy=False)
        finite = np.isfinite(missing)
        if not finite.all() and rounding.stored_nodata(self.info.nodata, self.dtype) is None:
            raise InputError(
                f"The pixels at {window_text(window, self.info.axes)} hold NaN, which"
                f" {self.dtype} cannot. Use --dtype float32, or give a --nodata value for them."
            )
        converted = np.empty((1, missing.size), self.dtype)
        rounding.store(np.where(finite, missing, self.info.nodata or 0.0).reshape(1, -1), converted)
        return converted.reshape(missing.shape)

    def _diverged(self, window: Window) -> TileError:
        return TileError(
            f"The restoration diverged in the tile at {window_text(window, self.info.axes)}, and"
            " nothing was written there. Try a lower --strength or another --method."
        )
