"""Pixels that were not measured, past the plane's border or in its holes, and their prediction."""

import math
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, Patch, Plane, working_dtype
from tilerestore.core.windows import Shape, Window, clip, contains, grow, shape_of, whole, within
from tilerestore.errors import unknown
from tilerestore.methods.linear.border import extrapolation
from tilerestore.methods.linear.border.base import Border, surround
from tilerestore.methods.linear.border.cells import OptimalBorder
from tilerestore.methods.linear.design import SceneModel, WienerResponse, design_grid, find_reach

BORDERS = ("constant", "zero-order", "first-order", "optimal")
# Extrapolation errs by a few times the noise. That is harmless if the gain stays below this.
MILD_GAIN = 4.0


@dataclass(frozen=True, eq=False)
class ConstantBorder(Border):
    level: float
    ndim: int

    @property
    def name(self) -> str:
        return "constant"

    @property
    def context(self) -> Shape:
        return (0,) * self.ndim

    def extend(self, plane: Plane, window: Window) -> Array:
        inside = clip(window, plane.shape)
        return surround(plane.read(inside), inside, window, self.level)

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        return (2 * itemsize + 1) * math.prod(window)


@dataclass(frozen=True, eq=False)
class ExtrapolatedBorder(Border):
    """Continues the nearest pixels, into holes too (`reach` far) unless `holes` predicts those."""

    order: int
    reach: Shape
    level: float
    holes: Border | None = None

    @property
    def name(self) -> str:
        return BORDERS[1 + self.order]

    @property
    def context(self) -> Shape:
        filling = self.holes.context if self.holes else [self._depth + 2] * len(self.reach)
        return tuple(n + self._margin for n in filling)

    @property
    def _depth(self) -> int:
        return max(*self.reach, 1)

    def extend(self, plane: Plane, window: Window) -> Array:
        if contains(whole(plane.shape), window):
            return self._fill(plane, window).astype(working_dtype(plane.dtype))
        frame = grow(window, [self._margin] * len(window))
        inside = clip(frame, plane.shape)
        pixels = self._fill(plane, inside)
        result = np.empty(shape_of(frame), working_dtype(plane.dtype))
        result[within(inside, frame)] = pixels
        extrapolation.extrapolate(result, within(inside, frame), self.order)
        return result[within(window, frame)]

    @property
    def _margin(self) -> int:
        """How far smoothing along a border carries the ends of a window."""
        return (len(self.reach) - 1) * extrapolation.LAYERS

    def _fill(self, plane: Plane, window: Window) -> Array:
        if self.holes is not None:
            return self.holes.read(plane, window)
        patch = plane.read(window)
        if patch.valid is None:
            return patch.pixels
        around = clip(grow(window, [self._depth + 2] * len(window)), plane.shape)
        pixels, valid = plane.read(around)
        assert valid is not None
        pixels = pixels.astype(working_dtype(plane.dtype), copy=False)
        filled = extrapolation.grow_into_holes(pixels, valid, self._depth, self.order, self.level)
        return filled[within(window, around)]

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        frame = [n + 2 * self._margin for n in window]
        if self.holes is not None:
            inside = tuple(map(min, frame, plane))
            filling = self.holes.memory(inside, plane, itemsize)
            return max(filling, itemsize * (math.prod(inside) + 2 * math.prod(frame)))
        around = [min(n + 2 * self._depth + 4, m) + 2 for n, m in zip(frame, plane, strict=True)]
        return (8 * itemsize + 24) * math.prod(around) + 2 * itemsize * math.prod(frame)


def fit_border(
    name: str | None,
    scene: SceneModel,
    psf: Array,
    reach: Shape | None = None,
    *,
    large: bool = False,
) -> Border:
    """The named predictor, or the cheapest that is good enough.

    `reach` is how far from a measured pixel predictions matter; by default the Wiener filter's.
    """
    if name is not None and name not in BORDERS:
        raise unknown("border", name, BORDERS)
    if name == "constant":
        return ConstantBorder(scene.mean, psf.ndim)
    if reach is None:
        reach = find_reach(WienerResponse(scene, psf))
    optimal = OptimalBorder.of(scene, psf, reach, large)
    if name is None and _is_mild(scene, psf):
        return ExtrapolatedBorder(0, reach, scene.mean, optimal)
    if name is None or name == "optimal":
        return optimal
    return ExtrapolatedBorder(BORDERS.index(name) - 1, reach, scene.mean)


def rim_level(patch: Patch) -> float:
    """The median of the outermost measured pixels: the background, if that is constant."""
    valid = np.ones(patch.pixels.shape, bool) if patch.valid is None else patch.valid
    beside_missing = extrapolation.dilate(~np.pad(valid, 1))[(slice(1, -1),) * valid.ndim]
    return float(np.median(patch.pixels[valid & beside_missing]))


def _is_mild(scene: SceneModel, psf: Array) -> bool:
    """Whether the Wiener filter neither shifts, skews nor inverts, nor amplifies much."""
    _, gain = WienerResponse(scene, psf).on(design_grid((0,) * psf.ndim))
    mirrored = np.roll(np.abs(gain[::-1]), 1, 0)
    peak = mirrored.max()
    return bool(peak < MILD_GAIN and np.abs(gain - mirrored).max() < 0.1 * peak)
