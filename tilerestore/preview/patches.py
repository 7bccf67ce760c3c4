"""Choose the few patches that a page shows. The choice does not depend on the PSF."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilerestore.core.planes import Array, Patch
from tilerestore.core.windows import Shape, Window, shape_of
from tilerestore.formats.base import Source
from tilerestore.preview.layers import Layer
from tilerestore.preview.overview import MAX_BYTES, OverviewImage, spread
from tilerestore.tiling.plan import FEATHER


class PatchLimits(NamedTuple):
    side: int
    patches: int
    whole: int
    """An area whose sides are at most this long is shown whole."""


PLANE_PATCHES = PatchLimits(side=256, patches=3, whole=512)
STACK_PATCHES = PatchLimits(side=128, patches=2, whole=256)
DEPTHS = {2: 24, 3: 64}
"""The number of planes in a patch, for a 2-D and a 3-D PSF."""
SHOWN_PLANES = 9
CANDIDATES = 12
FAINT = 0.15
"""Below this share of the most detail, a place counts as background."""


@dataclass(frozen=True)
class PatchSite:
    window: Window
    """Has one time point and one channel. Each layer substitutes its own."""
    focus: int
    """The plane with the most detail."""
    reason: str

    def planes(self, depth: int) -> list[int]:
        """The planes to show, counted from the window's first. The focus is one of them."""
        planes = spread(depth, SHOWN_PLANES)
        focus = self.focus_in(depth)
        planes[int(np.argmin(np.abs(np.subtract(planes, focus))))] = focus
        return planes

    def focus_in(self, depth: int) -> int:
        return min(self.focus - self.window[2].start, depth - 1)


def size_for(region: Window, layer: Layer) -> PatchLimits:
    return STACK_PATCHES if shape_of(layer.part(region))[2] > 1 else PLANE_PATCHES


def is_one_patch(region: Window, layer: Layer) -> bool:
    return max(shape_of(region)[3:]) <= size_for(region, layer).whole


def choose_spots(
    source: Source,
    region: Window,
    layers: Sequence[Layer],
    overview: OverviewImage,
    ndim: int,
    cost: int,
) -> list[PatchSite]:
    """Return patches, best first. They are found on the overview and ranked at full size.

    `cost` is the `read_cost` of one place.
    """
    size, detail = size_for(region, layers[0]), _detail(overview.pixels)
    if is_one_patch(region, layers[0]):
        z = overview.planes[int(detail.sum(axis=(1, 2)).argmax())]
        return [_spot(region, region[3:], z, ndim, "whole")]
    count = min(max(MAX_BYTES // 4 // cost, size.patches), CANDIDATES)
    busy, usual = _candidates(detail, overview, size.side, count)

    def score(place: tuple[int, Window]) -> Array:
        window = _spot(region, place[1], place[0], ndim, "").window
        plane = (*window[:2], slice(place[0], place[0] + 1), *window[3:])
        return np.array([_contrast(layer.read(source, plane)) for layer in layers])

    scores = np.array([score(place) for place in busy])
    ranks = np.argsort(-(scores / np.maximum(scores.max(0), 1e-300)).sum(1), kind="stable")
    chosen = [(busy[rank], "much detail") for rank in ranks[: size.patches - bool(usual)]]
    chosen += [(place, "typical") for place in usual]
    return [_spot(region, yx, z, ndim, reason) for (z, yx), reason in chosen]


def _spot(region: Window, yx: Window, z: int, ndim: int, reason: str) -> PatchSite:
    first = (slice(s.start, s.start + 1) for s in region[:2])
    return PatchSite((*first, _around(z, DEPTHS[ndim], region[2]), *yx), z, reason)


def _around(centre: int, length: int, limits: slice) -> slice:
    start = max(min(centre - length // 2, limits.stop - length), limits.start)
    return slice(start, min(start + length, limits.stop))


def _detail(pixels: Array) -> Array:
    """For each plane and cell: the steps to its neighbours, with every layer weighted alike."""
    padded = np.pad(pixels, [(0, 0), (0, 0), (0, 1), (0, 1)], "edge")
    steps = np.abs(padded[..., 1:, :-1] - pixels) + np.abs(padded[..., :-1, 1:] - pixels)
    steps = np.nan_to_num(steps, posinf=0)
    steps /= np.maximum(steps.mean(axis=(1, 2, 3), keepdims=True), 1e-300)
    return steps.sum(axis=0) + 1e-6 * np.isfinite(pixels).any(axis=0)


def _candidates(
    detail: Array, overview: OverviewImage, side: int, count: int
) -> tuple[list[tuple[int, Window]], list[tuple[int, Window]]]:
    """The plane and y-x window of the busiest places, well apart, and of a typical one if any."""
    area = overview.area[3:]
    lengths = np.array(shape_of(area))
    cell = lengths / detail.shape[1:]
    sums = _box_sums(detail, np.maximum(side / cell, 1).astype(int))
    planes, score = sums.argmax(axis=0), sums.max(axis=0)
    centres = [
        s.start + (np.arange(n) + 0.5) * c for s, n, c in zip(area, score.shape, cell, strict=True)
    ]
    starts = [
        np.array([_inside_a_tile(int(centre), side, limits).start for centre in axis])
        for axis, limits in zip(centres, area, strict=True)
    ]
    gap = max(0.75 * side, lengths.max() / 12)

    def take(cell: Shape) -> tuple[int, Window]:
        near = (np.abs(axis - axis[i]) < gap for axis, i in zip(starts, cell, strict=True))
        score[np.ix_(*near)] = 0
        corner = (int(axis[i]) for axis, i in zip(starts, cell, strict=True))
        yx = (slice(n, min(n + side, s.stop)) for n, s in zip(corner, area, strict=True))
        return overview.planes[planes[cell]], tuple(yx)

    def nearest(value: float) -> Shape:
        distance = np.where(score > 0, np.abs(score - value), np.inf)
        return tuple(map(int, np.unravel_index(distance.argmin(), score.shape)))

    most = score.max()
    typical = float(np.median(score[score >= FAINT * most]))
    busy = [take(nearest(most))]
    usual = [take(nearest(typical))] if score.max() > FAINT * most else []
    while len(busy) < count and score.max() > FAINT * most:
        busy.append(take(nearest(most)))
    return busy, usual


def _box_sums(values: Array, box: Array) -> Array:
    for axis, side in enumerate(box, 1):
        length = values.shape[axis]
        running = np.insert(values.cumsum(axis), 0, 0, axis)
        starts = np.clip(np.arange(length) - side // 2, 0, max(length - side, 0))
        values = running.take(np.minimum(starts + side, length), axis) - running.take(starts, axis)
    return values


def _inside_a_tile(centre: int, side: int, limits: slice) -> slice:
    """A span near `centre` that depends on one tile only, for tiles of twice its side or more."""
    tile, offset = divmod(centre, 2 * side)
    inner = _around(offset, side, slice(FEATHER[-1], 2 * side - FEATHER[-1]))
    return _around(tile * 2 * side + inner.start + side // 2, side, limits)


def _contrast(patch: Patch, cell: int = 4) -> float:
    """The mean step between small cells, which averages the noise away. Holes add nothing."""
    pixels = patch.pixels[0].astype(float)
    if patch.valid is not None:
        pixels[~patch.valid[0]] = np.nan
    for axis in range(2):
        pixels = np.add.reduceat(pixels, np.arange(0, pixels.shape[axis], cell), axis)
    steps = (np.diff(pixels[:-1, :-1], axis=axis) for axis in range(2))
    return float(sum(np.nansum(np.abs(step)) for step in steps))
