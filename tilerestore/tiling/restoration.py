"""What happens to one tile. Files, arrays, clusters and previews all come through here."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, HeldWindow, Patch, Plane, working_dtype
from tilerestore.core.progress import current_reporter, reporting_to
from tilerestore.core.restorer import Restorer
from tilerestore.core.units import window_text
from tilerestore.core.windows import Shape, Window, clip, grow, intersect, shape_of, within
from tilerestore.errors import InputError, TileError
from tilerestore.formats.base import Source
from tilerestore.formats.common import rounding
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.validity import finite_nodata
from tilerestore.tiling.blending import blend
from tilerestore.tiling.cache import holding
from tilerestore.tiling.grid import Grid
from tilerestore.tiling.model import Model
from tilerestore.tiling.plan import Plan
from tilerestore.tiling.planes import Block, SourcePlane, may_have_holes, plane_indices
from tilerestore.tiling.steps import NO_STEPS, Steps, through

RUNAWAY = 1e6
"""An iteration that ends this many times above the largest measurement has diverged."""

TileStore = Callable[[Shape, Window], Array]
"""Gives part of the unrounded tile at a grid position. The window counts from the tile's corner."""


@dataclass(frozen=True)
class Restoration:
    source: Source
    model: Model
    plan: Plan
    dtype: np.dtype[Any]
    """The output's type."""
    steps: Steps = NO_STEPS

    @property
    def info(self) -> ImageInfo:
        return self.source.info

    def grid(self, region: Window) -> Grid:
        """The tiles on which a region's pixels depend."""
        cover = clip(grow(region, self.plan.overlap), self.info.shape)
        return Grid(self.info.shape, self.plan.tile, cover)

    def restore(self, tile: Window, region: Window) -> tuple[Block, int]:
        """The finished pixels of a tile that lie in a region, and how many of them were clipped.

        The tile is restored whole, so that the choice of region cannot change the result.
        """
        reader, kept = self._reader(tile), intersect(tile, region)
        core = within(kept, tile)[-self.model.ndim :]
        pixels, clipped = np.empty(shape_of(kept), self.dtype), 0
        for index, place in self._planes(kept):
            stored = SourcePlane(reader, index)
            values = self._restore_plane(stored, tile)[core]
            clipped += self._round(values, stored, kept, pixels[place])
            del values
        return self._block(pixels, reader, kept), clipped

    def restore_unrounded(self, tile: Window) -> Array:
        """A tile with its overlap, for `assemble`."""
        window = clip(grow(tile, self.plan.overlap), self.info.shape)
        reader = self._reader(window)
        values = np.empty(shape_of(window), working_dtype(self.info.dtype))
        for index, place in self._planes(window):
            values[place] = self._restore_plane(SourcePlane(reader, index), window)
            if not np.isfinite(values[place]).all():
                raise self._diverged(window)
        return values

    def assemble(self, window: Window, tiles: TileStore) -> tuple[Block, int]:
        """The finished pixels of a window, from the unrounded tiles that overlap it."""
        reader = holding(self.source, window)
        pixels, clipped = np.empty(shape_of(window), self.dtype), 0
        for index, place in self._planes(window):
            part = (*(slice(i, i + 1) for i in index), *window[len(index) :])
            values = blend(part, self.grid(part), self.plan.overlap, tiles)[(0,) * len(index)]
            clipped += self._round(values, SourcePlane(reader, index), window, pixels[place])
            del values
        return self._block(pixels, reader, window), clipped

    def _restore_plane(self, stored: SourcePlane, window: Window) -> Array:
        """One plane of a window: the steps before, the restorer, and the steps after."""
        index, part = stored.index, window[len(stored.index) :]
        if self.info.channel(index[1]).is_alpha:
            return stored.read(part).pixels.astype(working_dtype(self.info.dtype))
        corrected = through(stored, self.steps.before, index)
        margin = sum(step.halo for step in self.steps.after)
        wide = clip(grow(part, [margin] * len(part)), stored.shape)
        sides = shape_of(window)[: len(index)]
        number = np.ravel_multi_index(
            [i - s.start for i, s in zip(index, window, strict=False)], sides
        )
        try:
            with reporting_to(current_reporter(), int(number), math.prod(sides)):
                restored = _restore_window(self.model.restorer(index), corrected, wide)
        except rounding.NotFinite:
            raise self._diverged(window) from None
        return (
            through(HeldWindow(restored, wide, stored.shape), self.steps.after, index)
            .read(part)
            .pixels
        )

    def _round(self, values: Array, stored: SourcePlane, window: Window, out: Array) -> int:
        """Put a plane's values into `out`, and its holes back. Count the clipped values."""
        is_alpha = self.info.channel(stored.index[1]).is_alpha
        original, valid = out, None
        if may_have_holes(self.info) and not is_alpha:
            original, valid = stored.read(window[len(stored.index) :])
        if valid is not None and not valid.any():
            out[...] = self._as_output(original, window)
            return 0
        try:
            clipped = rounding.store(values, out)
        except rounding.NotFinite:
            raise self._diverged(window) from None
        if not is_alpha:
            rounding.avoid_nodata(out, self.info.nodata)
        if valid is not None:
            out[~valid] = self._as_output(original[~valid], window)
        return clipped

    def _reader(self, window: Window) -> Source:
        halo = (0,) * (5 - self.model.ndim) + tuple(h + self.steps.halo for h in self.model.halo)
        return holding(self.source, clip(grow(window, halo), self.info.shape))

    def _planes(self, window: Window) -> Iterator[tuple[Shape, Shape]]:
        """Each plane's index in the image, and in the window."""
        for index in plane_indices(window, self.model.ndim):
            yield index, tuple(i - s.start for i, s in zip(index, window, strict=False))

    def _block(self, pixels: Array, reader: Source, window: Window) -> Block:
        return Block(pixels, reader.read_mask(window) if self.info.has_mask else None)

    def _as_output(self, missing: Array, window: Window) -> Array:
        """The original values of invalid pixels, in the output's type."""
        if self.dtype.kind == "f" or missing.dtype == self.dtype:
            with np.errstate(over="ignore"):
                return missing.astype(self.dtype, copy=False)
        finite = np.isfinite(missing)
        if not finite.all() and finite_nodata(self.info.nodata, self.dtype) is None:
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


def _restore_window(restorer: Restorer, plane: Plane, window: Window) -> Patch:
    valid = plane.read(window).valid
    if valid is not None and not valid.any():
        return Patch(np.zeros(valid.shape, working_dtype(plane.dtype)), valid)
    restored = restorer.restore(plane, window)
    if valid is not None:
        # Holes get their stored values back later. Until then they must not widen the range.
        restored[~valid] = restored.flat[np.argmax(valid)]
    if not restorer.finite_reach:
        measured = plane.read(clip(grow(window, restorer.halo), plane.shape)).measured
        largest = max(-float(measured.min()), float(measured.max())) or np.inf
        if not max(-float(restored.min()), float(restored.max())) < RUNAWAY * largest:
            raise rounding.NotFinite
    return Patch(restored, valid)
