"""Restorers for different PSFs, each applied where its PSF holds and faded into the others."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tilerestore.core.planes import Array, Plane, working_dtype
from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape, Window, intersect, origin_of, shape_of, shift, whole
from tilerestore.psf.lattice import Lattice, along_axes

BLOCK = (4, 16, 16)
"""Where a part is needed is known to this many pixels in z, y and x."""
CALL_PIXELS = 2**16
"""The fixed cost of restoring a window, as the pixels that could be restored in that time."""


@dataclass(frozen=True, eq=False)
class Varying(Restorer):
    parts: tuple[Restorer, ...]
    lattice: Lattice
    shares: Array
    """The weight of each part (last axis) at each node. They sum to one."""

    @property
    def halo(self) -> Shape:
        return tuple(map(max, zip(*(part.halo for part in self.parts), strict=True)))

    @property
    def context(self) -> Shape:
        return tuple(map(max, zip(*(part.context for part in self.parts), strict=True)))

    @property
    def finite_reach(self) -> bool:
        return all(part.finite_reach for part in self.parts)

    @property
    def main(self) -> int:
        """The number of the part that covers most."""
        return int(self.shares.reshape(-1, len(self.parts)).sum(0).argmax())

    def restore(self, plane: Plane, window: Window) -> Array:
        dtype, block = working_dtype(plane.dtype), BLOCK[-len(window) :]
        hats = [self.lattice.weights(a, np.arange(s.start, s.stop)) for a, s in enumerate(window)]
        near = [np.flatnonzero(hat.any(0)) for hat in hats]
        hats = [hat[:, nodes].astype(dtype) for hat, nodes in zip(hats, near, strict=True)]
        shares = self.shares[np.ix_(*near)].astype(dtype)
        present = np.flatnonzero(shares.reshape(-1, len(self.parts)).any(0))
        if len(present) == 1:
            return self.parts[present[0]].restore(plane, window)
        touched = [
            np.maximum.reduceat(hat, np.arange(0, len(hat), side))
            for hat, side in zip(hats, block, strict=True)
        ]
        result = np.zeros(shape_of(window), dtype)
        for number in present:
            part, share = self.parts[number], shares[..., number]
            needed = along_axes(share, touched) > 0
            for box in _cover(needed, _Box(whole(needed.shape)), part)[1]:
                inside = intersect(box.pixels, whole(result.shape))
                place = shift(inside, origin_of(window))
                valid = plane.read(place).valid
                if valid is not None and not valid.any():
                    continue
                values = part.restore(plane, place)
                if valid is not None:
                    values[~valid] = 0
                values *= along_axes(share, box.faded(hats, inside))
                result[inside] += values
                del values
        return result

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        pixels = math.prod(window)
        largest = max(part.memory(window, plane, itemsize) for part in self.parts)
        hats = 32 * sum(n * nodes for n, nodes in zip(window, self.lattice.shape, strict=True))
        return (itemsize + 1) * pixels + hats + max(largest, 4 * itemsize * pixels)

    def describe(self) -> dict[str, Any]:
        """What was fitted for the main part, and for each."""
        parts = [part.describe() for part in self.parts]
        return parts[self.main] | {"by_psf": parts}


class _Box(NamedTuple):
    """Blocks that are restored in one piece."""

    blocks: Window
    fades: tuple[tuple[int, int, int], ...] = ()
    """Where it overlaps another box: the axis, the middle block, and its side: -1 or 1."""

    @property
    def pixels(self) -> Window:
        sides = zip(self.blocks, BLOCK[-len(self.blocks) :], strict=True)
        return tuple(slice(s.start * n, s.stop * n) for s, n in sides)

    def faded(self, hats: Sequence[Array], inside: Window) -> list[Array]:
        """The nodes' weights along each axis of this box."""
        rows = [hat[span].copy() for hat, span in zip(hats, inside, strict=True)]
        for axis, cut, side in self.fades:
            centres = np.arange(inside[axis].start, inside[axis].stop) + 0.5
            distance = centres / BLOCK[axis - len(hats)] - cut
            rows[axis] *= np.clip((1 + side * distance) / 2, 0, 1)[:, None]
        return rows

    def halves(self, axis: int, overlap: int) -> list["_Box"]:
        span = self.blocks[axis]
        cut = (span.start + span.stop) // 2
        spans = {-1: slice(span.start, cut + overlap), 1: slice(cut - overlap, span.stop)}
        return [
            _Box(
                (*self.blocks[:axis], half, *self.blocks[axis + 1 :]),
                self.fades + ((axis, cut, side),) * overlap,
            )
            for side, half in spans.items()
        ]


def _cover(needed: Array, box: _Box, part: Restorer) -> tuple[int, list[_Box]]:
    """Boxes that hold the needed blocks, and their work. A box is halved where that saves any.

    The halves overlap and fade, like tiles, unless the part gives the same pixels in any window.
    """
    mask = needed[box.blocks]
    if not mask.any():
        return 0, []
    axes = range(mask.ndim)
    used = [np.flatnonzero(mask.any(tuple(b for b in axes if b != a))) for a in axes]
    tight = tuple(slice(int(along[0]), int(along[-1]) + 1) for along in used)
    box = box._replace(blocks=shift(tight, origin_of(box.blocks)))
    sides, halo = shape_of(box.pixels), part.halo
    work = math.prod(n + 2 * h for n, h in zip(sides, halo, strict=True)) + CALL_PIXELS
    axis = max(axes, key=lambda a: sides[a] / (halo[a] + BLOCK[a - mask.ndim]))
    spare = work * (1 - needed[box.blocks].mean())
    if spare < CALL_PIXELS or shape_of(box.blocks)[axis] < 6:
        return work, [box]
    cover = functools.partial(_cover, needed, part=part)
    (first, some), (second, more) = map(cover, box.halves(axis, int(not part.finite_reach)))
    return (first + second, some + more) if first + second < work else (work, [box])
