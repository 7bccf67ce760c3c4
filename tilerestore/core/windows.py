"""Boxes of pixels. A window's slices have explicit ends, which may lie outside the image."""

import itertools
from collections.abc import Iterator, Sequence

Shape = tuple[int, ...]
Window = tuple[slice, ...]


def whole(shape: Sequence[int]) -> Window:
    return tuple(slice(0, n) for n in shape)


def shape_of(window: Window) -> Shape:
    return tuple(s.stop - s.start for s in window)


def origin_of(window: Window) -> Shape:
    return tuple(s.start for s in window)


def grow(window: Window, margin: Sequence[int]) -> Window:
    return tuple(slice(s.start - m, s.stop + m) for s, m in zip(window, margin, strict=True))


def shift(window: Window, offset: Sequence[int]) -> Window:
    return tuple(slice(s.start + d, s.stop + d) for s, d in zip(window, offset, strict=True))


def intersect(first: Window, second: Window) -> Window:
    """The common part, which has a side of length 0 where there is none."""
    common = []
    for a, b in zip(first, second, strict=True):
        start = max(a.start, b.start)
        common.append(slice(start, max(start, min(a.stop, b.stop))))
    return tuple(common)


def clip(window: Window, shape: Sequence[int]) -> Window:
    return intersect(window, whole(shape))


def contains(outer: Window, inner: Window) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))


def within(inner: Window, outer: Window) -> Window:
    """Where `inner` lies in an array that holds the pixels of `outer`."""
    pairs = zip(inner, outer, strict=True)
    return tuple([slice(a.start - b.start, a.stop - b.start) for a, b in pairs])


def cells(window: Window, cell: Sequence[int]) -> Iterator[tuple[Shape, Window]]:
    """Index and whole extent of each cell that `window` touches, on a grid anchored at 0."""
    if 0 in shape_of(window):
        return
    spans = (range(s.start // n, -(-s.stop // n)) for s, n in zip(window, cell, strict=True))
    for index in itertools.product(*spans):
        yield index, tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, cell, strict=True))
