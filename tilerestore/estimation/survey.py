"""The parts of a sample that can be measured: valid, not blank and not clipped."""

import functools
import itertools
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np

from tilerestore.core.planes import Array, Patch, Sample
from tilerestore.core.windows import Shape

Function = TypeVar("Function", bound=Callable[..., Any])

BLANK_SIDE = 8  # read noise never leaves a square of this side constant
SCATTERED = 0.15  # ends of runs per pixel; the outline of a blank area has far fewer
PILE_UP = 4  # how many times commoner than the values below it a clipped maximum is
FEW_FLAWS = 0.002  # share of a block that may be flawed before it shows in the spectrum


def once_per_sample(function: Function) -> Function:
    """Remember `function(sample, ...)` for as long as the sample lives."""
    results: dict[int, dict[Any, Any]] = {}

    @functools.wraps(function)
    def remembering(sample: Sample, *arguments: Any) -> Any:
        if id(sample) not in results:
            results[id(sample)] = {}
            weakref.finalize(sample, results.pop, id(sample), None)
        known = results[id(sample)]
        key = tuple((a.shape, a.tobytes()) if isinstance(a, np.ndarray) else a for a in arguments)
        if key not in known:
            known[key] = function(sample, *arguments)
        return known[key]

    return cast(Function, remembering)


@dataclass(frozen=True, eq=False)
class Survey:
    """A sample's patches as `(pixels - mean) / scale` in single precision, with holes filled."""

    pixels: tuple[Array, ...]
    flawed: tuple[Array | None, ...]
    """Pixels that are invalid, blank or saturated."""
    mean: float
    scale: float
    saturation: float | None

    @property
    def shape(self) -> Shape:
        return self.pixels[0].shape

    def blocks(self, shape: Shape, most_pixels: int, tolerance: float = FEW_FLAWS) -> Array:
        """Blocks from all over the sample, stacked, that are flawed by `tolerance` at most.

        They overlap by half where `most_pixels` allows.
        """
        size = math.prod(shape)
        for step in ([-(-n // 2) for n in shape], shape):
            spans = zip(self.shape, shape, step, strict=True)
            starts = [_starts(*span) for span in spans]
            if len(self.pixels) * math.prod(map(len, starts)) * size <= 2 * most_pixels:
                break
        grid = np.array(list(itertools.product(*starts)))
        corners = [
            grid if flawed is None else grid[_cut(flawed, grid, shape).mean(1) <= tolerance]
            for flawed in self.flawed
        ]
        total = sum(map(len, corners))
        kept = np.zeros(total, bool)
        kept[_scattered(total, max(1, most_pixels // size))] = True
        masks = np.split(kept, np.cumsum([len(c) for c in corners])[:-1])
        parts = zip(self.pixels, corners, masks, strict=True)
        return np.concatenate([_cut(p, c[m], shape) for p, c, m in parts]).reshape(-1, *shape)

    @functools.cached_property
    def structure(self) -> float:
        """`structure_of` the usable pixels."""
        rows = np.s_[..., ::5, :]
        pairs = zip(self.pixels, self.flawed, strict=True)
        return structure_of(
            np.array(
                [p[rows] if f is None else np.where(f[rows], np.nan, p[rows]) for p, f in pairs]
            )
        )

    @property
    def mean_step(self) -> float:
        """The mean difference between neighbours in a row, in the image's units."""
        rows = np.array([pixels[..., ::2, :] for pixels in self.pixels])
        return self.scale * float(np.abs(np.diff(rows)).sum(dtype=float)) / rows.size

    @property
    def usable_pixels(self) -> int:
        size = math.prod(self.shape)
        return sum(size - (0 if f is None else int(np.count_nonzero(f))) for f in self.flawed)


def structure_of(pixels: Array) -> float:
    """How much more pixels differ four apart than side by side: 0 for noise. NaN is left out."""
    far, near = (np.abs(pixels[..., 4:] - pixels[..., n : n - 4]) for n in (0, 3))
    excess = far - near
    return float(np.nansum(excess) / max(np.count_nonzero(np.isfinite(excess)), 1))


def _starts(length: int, side: int, step: int) -> list[int]:
    count = round((length - side) / step) + 1
    return [i * (length - side) // max(count - 1, 1) for i in range(count)]


def _scattered(total: int, count: int) -> Array:
    """Indices in golden-ratio order, which cannot line up with any grid."""
    return np.argsort(np.arange(total) * (math.sqrt(5) - 1) / 2 % 1)[:count]


def _cut(array: Array, corners: Array, shape: Shape) -> Array:
    views = np.lib.stride_tricks.sliding_window_view(array, shape)
    return views[tuple(corners.T)].reshape(len(corners), math.prod(shape))


@once_per_sample
def survey(sample: Sample) -> Survey:
    values = [p.pixels if p.valid is None else p.pixels[p.valid] for p in sample.patches]
    values = [v for v in values if v.size]
    low, high = min(float(v.min()) for v in values), max(float(v.max()) for v in values)
    scale = high - low or abs(high) or 1.0
    mean = sum(float(v.sum(dtype=float)) for v in values) / sum(v.size for v in values)
    is_clipped = high == sample.ceiling or _is_ceiling(values, high, scale, sample.limits)
    saturation = high if is_clipped else None
    pixels, flawed = zip(
        *(_prepare(patch, mean, scale, saturation) for patch in sample.patches), strict=True
    )
    return Survey(pixels, flawed, mean, scale, saturation)


def _is_ceiling(
    values: list[Array], high: float, scale: float, limits: tuple[float, float] | None
) -> bool:
    """Whether the greatest value is the type's own, or far commoner than any just below it."""
    if limits is not None and high == limits[1]:
        return True
    pile = sum(int(np.count_nonzero(v == high)) for v in values)
    if pile < 2 * PILE_UP:
        return False
    below = np.concatenate([v[(v < high) & (v >= high - scale / 2)] for v in values])
    if np.count_nonzero(below > high - scale / 200) >= below.size / 8:
        return False  # a flat top in a noise-free picture, not clipping
    return bool(pile > PILE_UP * np.unique(below, return_counts=True)[1][-16:].max())


def _prepare(
    patch: Patch, mean: float, scale: float, saturation: float | None
) -> tuple[Array, Array | None]:
    pixels = ((patch.pixels - mean) / scale).astype(np.float32, copy=False)
    flawed = _blank(patch.pixels)
    if saturation is not None:
        flawed |= patch.pixels >= saturation
    if patch.valid is not None:
        flawed |= ~patch.valid
        pixels = interpolate_holes(pixels, patch.valid)
    return pixels, flawed if flawed.any() else None


def _blank(pixels: Array) -> Array:
    """Constant squares of the y-x planes, and the squares beside them, which hold their edges."""
    side = BLANK_SIDE
    blank = np.zeros(pixels.shape, bool)
    rows, columns = (n // side for n in pixels.shape[-2:])
    squares = pixels[..., : rows * side, : columns * side]
    squares = squares.reshape(*pixels.shape[:-2], rows, side, columns, side)
    first = squares[..., :1, :, :1]
    if not (first == squares[..., -1:, :, -1:]).any():
        return blank
    same = (squares == first).all(-3).all(-1)
    if not same.any() or _is_dark_ground(pixels, np.median(first[..., 0, :, 0][same])):
        return blank
    same = np.pad(same, [(0, 0)] * (pixels.ndim - 2) + [(1, 2)] * 2)
    same = same[..., :-2, :] | same[..., 1:-1, :] | same[..., 2:, :]
    same = same[..., :-2] | same[..., 1:-1] | same[..., 2:]
    return same.repeat(side, -2).repeat(side, -1)[..., : pixels.shape[-2], : pixels.shape[-1]]


def _is_dark_ground(pixels: Array, value: float) -> bool:
    """Whether a value is scattered all through the picture, as zero is where photons are few."""
    other = pixels != value
    return bool(np.count_nonzero(np.diff(other)) > SCATTERED * np.count_nonzero(other))


def interpolate_holes(pixels: Array, valid: Array, sweeps: int = 4) -> Array:
    """A copy whose invalid pixels follow their neighbours smoothly, from coarse to fine."""
    filled = np.where(valid, pixels, 0)
    if valid.all() or not valid.any():
        return filled
    counts = _halve(valid.astype(pixels.dtype))
    coarse = interpolate_holes(_halve(filled) / np.maximum(counts, 1), counts > 0, sweeps)
    for axis in range(pixels.ndim):
        coarse = coarse.repeat(2, axis)
    np.copyto(filled, coarse[tuple(slice(n) for n in pixels.shape)], where=~valid)
    for _ in range(sweeps):
        np.copyto(filled, _neighbour_mean(filled), where=~valid)
    return filled


def _halve(array: Array) -> Array:
    for axis, length in enumerate(array.shape):
        array = np.add.reduceat(array, np.arange(0, length, 2), axis)
    return array


def _neighbour_mean(array: Array) -> Array:
    padded = np.pad(array, 1, "edge")
    total = np.zeros_like(array)
    for axis, side in itertools.product(range(array.ndim), (slice(2, None), slice(-2))):
        total += padded[tuple(side if a == axis else slice(1, -1) for a in range(array.ndim))]
    return total / (2 * array.ndim)
