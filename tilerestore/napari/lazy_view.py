"""The array behind a result layer. It gives restored pixels, but never makes the canvas wait."""

import bisect
import itertools
import math
import sys
import traceback
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tilerestore.napari.tiles import Index, Tiles


class LazyView:
    """A part of `tiles`. Slicing gives another view, and `numpy.asarray` gives the pixels."""

    def __init__(self, tiles: Tiles, places: tuple[range | int, ...], stand_in: Any) -> None:
        """`stand_in` has this view's shape, and is drawn where a tile is still to come."""
        self.tiles, self._places, self._stand_in = tiles, places, stand_in
        self.shape = tuple(len(place) for place in places if isinstance(place, range))
        self.ndim, self.size, self.dtype = len(self.shape), math.prod(self.shape), tiles.array.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __deepcopy__(self, memo: object) -> "LazyView":
        return self

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key,)
        if len(key) > self.ndim or not all(map(_is_plain, key)):
            every = tuple(
                slice(p.start, p.stop, p.step) if isinstance(p, range) else p for p in self._places
            )
            return np.asarray(self.tiles.array[every][key])
        rest = itertools.chain(key, itertools.repeat(slice(None)))
        places = tuple(p[next(rest)] if isinstance(p, range) else p for p in self._places)
        view = LazyView(self.tiles, places, self._stand_in[key])
        return view if view.ndim else np.asarray(view)[()]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        spans = [p if isinstance(p, range) else range(p, p + 1) for p in self._places]
        cuts = list(map(_cut, spans, self.tiles.array.chunks))
        indices: list[Index] = list(itertools.product(*cuts))
        pixels = np.empty([len(span) for span in spans], self.dtype)
        if _is_drawing():
            ready = self.tiles.ready(indices)
            if len(ready) < len(indices):
                pixels[...] = np.asarray(self._stand_in).reshape(pixels.shape)
            found: Any = ready.items()
        else:
            found = self.tiles.computed(indices)
        for index, tile in found:
            target, source = zip(*(cut[i] for cut, i in zip(cuts, index, strict=True)), strict=True)
            pixels[target] = tile[source]
        return np.asarray(pixels.reshape(self.shape), dtype)


def _is_plain(index: object) -> bool:
    if isinstance(index, slice):
        return index.step is None or index.step > 0
    return isinstance(index, int | np.integer) and not isinstance(index, bool)


def _cut(span: range, sizes: tuple[int, ...]) -> dict[int, tuple[slice, slice]]:
    """For each tile that a span meets along one axis: where they meet, in the span and the tile."""
    cuts = {}
    for number, (low, high) in enumerate(itertools.pairwise([0, *itertools.accumulate(sizes)])):
        target = slice(bisect.bisect_left(span, low), bisect.bisect_left(span, high))
        if part := span[target]:
            cuts[number] = target, slice(part[0] - low, part[-1] - low + 1, part.step)
    return cuts


def _is_drawing() -> bool:
    """Whether napari is slicing a layer for the canvas, which it does on the interface's thread.

    napari has no public way to tell that from a script or a writer, which must never get a
    stand-in. If its module is renamed, the canvas waits for its pixels, and none is wrong.
    """
    callers = traceback.walk_stack(sys._getframe())
    slicer = "napari.layers._scalar_field._slice"
    return any(frame.f_globals.get("__name__") == slicer for frame, _ in callers)
