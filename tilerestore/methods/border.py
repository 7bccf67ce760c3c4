"""Pixels that were not measured, past the plane's border or in its holes, and their prediction."""

import math
from dataclasses import dataclass

import numpy as np

from tilerestore.errors import unknown
from tilerestore.methods import border_extrapolation, border_optimal
from tilerestore.methods.base import Array, Patch, Plane, working_dtype
from tilerestore.methods.blur import fast_shape, radius_of
from tilerestore.methods.filter_design import Spectra, WienerResponse, design_grid, find_reach
from tilerestore.methods.spectrum import Scene
from tilerestore.methods.stored import Stored
from tilerestore.windows import (
    Shape,
    Window,
    cells,
    clip,
    contains,
    grow,
    intersect,
    shape_of,
    whole,
    within,
)

BORDERS = ("constant", "zero-order", "first-order", "optimal")
# Sides of the cells in which optimal predictions are made, by number of axes.
CELL = {2: 512, 3: 96}
# Limits to how far around a cell the measured pixels are heeded, by number of axes.
CONTEXT = {2: (24, 128), 3: (8, 24)}
# Extrapolation misses by a few times the noise, which is harmless under a filter no stronger.
MILD_GAIN = 12.0


class Border(Stored):
    """A way to predict unmeasured pixels that gives the same values for any window."""

    name: str

    def extend(self, plane: Plane, window: Window) -> Array:
        """A new array of the working type. The window overlaps the plane, and may stick out."""
        raise NotImplementedError

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        """Peak bytes of `extend`, its result included."""
        raise NotImplementedError

    def read(self, plane: Plane, window: Window) -> Array:
        """Like `extend`, but read-only and of the plane's own type if nothing is missing."""
        if contains(whole(plane.shape), window):
            patch = plane.read(window)
            if patch.valid is None:
                return patch.pixels
            del patch
        return self.extend(plane, window)


def _surround(patch: Patch, inside: Window, window: Window, level: float) -> Array:
    """The valid pixels of `inside` in an array for `window` that is `level` elsewhere."""
    result = np.full(shape_of(window), level, working_dtype(patch.pixels.dtype))
    valid = True if patch.valid is None else patch.valid
    np.copyto(result[within(inside, window)], patch.pixels, where=valid)
    return result


@dataclass(frozen=True, eq=False)
class ConstantBorder(Border):
    level: float
    name = "constant"

    def extend(self, plane: Plane, window: Window) -> Array:
        inside = clip(window, plane.shape)
        return _surround(plane.read(inside), inside, window, self.level)

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        return (2 * itemsize + 1) * math.prod(window)


@dataclass(frozen=True, eq=False)
class OptimalBorder(Border):
    """Predicts cell by cell on a fixed grid, `depth` far outside; beyond that nothing changes."""

    scene: Scene
    psf: Array
    depth: Shape
    name = "optimal"

    def extend(self, plane: Plane, window: Window) -> Array:
        near = intersect(window, grow(whole(plane.shape), self.depth))
        inside = clip(near, plane.shape)
        patch = plane.read(inside)
        result, valid = _surround(patch, inside, near, self.scene.mean), patch.valid
        del patch
        for _, cell in cells(inside, _cell_shape(plane.shape)):
            owned = self._owned(cell, plane.shape)
            wanted = intersect(owned, near)
            if contains(inside, wanted) and (valid is None or valid[within(wanted, inside)].all()):
                continue
            self._predict(plane, owned, result, near)
        widths = [(n.start - w.start, w.stop - n.stop) for n, w in zip(near, window, strict=True)]
        return result if near == window else np.pad(result, widths, "edge")

    @property
    def _context(self) -> Shape:
        least, most = CONTEXT[self.psf.ndim]
        return tuple(min(max(d, least), most) for d in self.depth)

    def _owned(self, cell: Window, shape: Shape) -> Window:
        """A cell at the border also has the background beyond it."""
        return tuple(
            slice(s.start or -d, s.stop if s.stop < n else n + d)
            for s, n, d in zip(cell, shape, self.depth, strict=True)
        )

    def _predict(self, plane: Plane, owned: Window, result: Array, window: Window) -> None:
        """Write the missing pixels of one cell into the `result` for `window`."""
        around = clip(grow(owned, self._context), plane.shape)
        patch = plane.read(around)
        needed = _bounds(~_measured(patch, around, owned), owned)
        known = clip(grow(needed, self._context), plane.shape)
        part = within(known, around)
        patch = Patch(patch.pixels[part], None if patch.valid is None else patch.valid[part])
        if patch.valid is not None and not patch.valid.any():
            return
        block, missing, frame = self._solve(patch, known, needed, plane.shape)
        wanted = intersect(needed, window)
        if 0 not in shape_of(wanted):
            part = within(wanted, frame)
            np.copyto(result[within(wanted, window)], block[part], where=missing[part])

    def _solve(
        self, patch: Patch, known: Window, needed: Window, shape: Shape
    ) -> tuple[Array, Array, Window]:
        """The completed periodic block, its missing pixels, and where it lies in the plane."""
        frame = self._frame(known, needed, shape)
        valid = True if patch.valid is None else patch.valid
        level, sigma = np.mean(patch.pixels, dtype=float, where=valid), self.scene.noise.sigma
        block, missing = np.zeros(shape_of(frame)), np.zeros(shape_of(frame), bool)
        inside = within(known, frame)
        np.subtract(patch.pixels, level, out=block[inside], where=valid)
        block /= sigma
        np.logical_not(valid, out=missing[inside])
        faces = []
        for axis, (span, n, context) in enumerate(zip(known, shape, self._context, strict=True)):
            lines, gaps = block[inside].swapaxes(axis, -1), missing.swapaxes(axis, -1)
            # Where the image goes on, it is faded out, so that the block wraps without a step.
            fade = np.sin(np.linspace(0, np.pi / 2, min(context, lines.shape[-1]))) ** 2
            if span.start > 0:
                lines[..., : len(fade)] *= fade
            else:
                gaps[..., : inside[axis].start] = True
                faces.append((axis, -1))
            if span.stop < n:
                lines[..., -len(fade) :] *= fade[::-1]
            else:
                gaps[..., inside[axis].stop :] = True
                faces.append((axis, 1))
        power = Spectra.of(self.scene, self.psf, block.shape).observed
        if len(faces) == 1 and np.all(valid):
            border_optimal.complete_half_space(block, missing, power, *faces[0])
        else:
            border_optimal.complete(block, missing, power)
        block *= sigma
        block += level
        return block, missing, frame

    def _frame(self, known: Window, needed: Window, shape: Shape) -> Window:
        """`known` with room for the background, grown to a quick shape."""
        frame = []
        for span, n, room in zip(known, shape, self._room, strict=True):
            start, stop = span.start or -room, span.stop if span.stop < n else n + room
            (side,) = fast_shape([stop - start])
            frame.append(slice(stop - side, stop) if start < 0 else slice(start, start + side))
        return tuple(frame)

    @property
    def _room(self) -> Shape:
        return tuple(max(d, c) for d, c in zip(self.depth, self._context, strict=True))

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        sides = zip(_cell_shape(plane), self._room, strict=True)
        block = math.prod(fast_shape([n + 2 * room for n, room in sides]))
        return (2 * itemsize + 1) * math.prod(window) + (70 + itemsize) * block


def _cell_shape(shape: Shape) -> Shape:
    return tuple(math.ceil(n / max(round(n / CELL[len(shape)]), 1)) for n in shape)


def _measured(patch: Patch, inside: Window, window: Window) -> Array:
    common = intersect(inside, window)
    measured = np.zeros(shape_of(window), bool)
    valid = True if patch.valid is None else patch.valid[within(common, inside)]
    measured[within(common, window)] = valid
    return measured


def _bounds(mask: Array, window: Window) -> Window:
    """The smallest box around the marked pixels of `window`."""
    spans = []
    for axis, span in enumerate(window):
        marked = np.flatnonzero(mask.any(tuple(set(range(mask.ndim)) - {axis})))
        spans.append(slice(span.start + int(marked[0]), span.start + int(marked[-1]) + 1))
    return tuple(spans)


@dataclass(frozen=True, eq=False)
class ExtrapolatedBorder(Border):
    """Continues the nearest pixels, into holes too (`depth` far) unless `holes` predicts those."""

    order: int
    depth: int
    level: float
    holes: Border | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return BORDERS[1 + self.order]

    def extend(self, plane: Plane, window: Window) -> Array:
        if contains(whole(plane.shape), window):
            return self._fill(plane, window).astype(working_dtype(plane.dtype))
        frame = grow(window, [self._margin(len(window))] * len(window))
        inside = clip(frame, plane.shape)
        pixels = self._fill(plane, inside)
        result = np.empty(shape_of(frame), working_dtype(plane.dtype))
        result[within(inside, frame)] = pixels
        border_extrapolation.extrapolate(result, within(inside, frame), self.order)
        return result[within(window, frame)]

    @staticmethod
    def _margin(ndim: int) -> int:
        """How far smoothing along a border carries the ends of a window."""
        return (ndim - 1) * border_extrapolation.LAYERS

    def _fill(self, plane: Plane, window: Window) -> Array:
        if self.holes is not None:
            return self.holes.read(plane, window)
        patch = plane.read(window)
        if patch.valid is None:
            return patch.pixels
        around = clip(grow(window, [self.depth + 2] * len(window)), plane.shape)
        pixels, valid = patch = plane.read(around)
        assert valid is not None
        pixels = pixels.astype(working_dtype(plane.dtype), copy=False)
        filled = border_extrapolation.fill_holes(pixels, valid, self.depth, self.order, self.level)
        return filled[within(window, around)]

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        frame = [n + 2 * self._margin(len(window)) for n in window]
        if self.holes is not None:
            inside = tuple(map(min, frame, plane))
            filling = self.holes.memory(inside, plane, itemsize)
            return max(filling, itemsize * (math.prod(inside) + 2 * math.prod(frame)))
        around = [min(n + 2 * self.depth + 4, m) + 2 for n, m in zip(frame, plane, strict=True)]
        return (8 * itemsize + 24) * math.prod(around) + 2 * itemsize * math.prod(frame)


def fit_border(name: str | None, scene: Scene, psf: Array, reach: Shape | None = None) -> Border:
    """The named predictor, or the cheapest that is good enough.

    `reach` is how far from a measured pixel predictions matter; by default the Wiener filter's.
    """
    if name is not None and name not in BORDERS:
        raise unknown("border", name, BORDERS)
    if name == "constant":
        return ConstantBorder(scene.mean)
    if reach is None:
        reach = find_reach(WienerResponse(scene, psf))
    optimal = OptimalBorder(scene, psf, reach)
    if name is None and _is_mild(scene, psf):
        return ExtrapolatedBorder(0, max(reach), scene.mean, optimal)
    if name in (None, "optimal"):
        return optimal
    return ExtrapolatedBorder(BORDERS.index(name) - 1, max(reach), scene.mean)


def _is_mild(scene: Scene, psf: Array) -> bool:
    """Whether the Wiener filter neither shifts nor inverts anything, nor amplifies it much."""
    _, gain = WienerResponse(scene, psf).on(design_grid(radius_of(psf)))
    peak = np.abs(gain).max()
    mirrored = np.abs(gain - np.roll(gain[::-1], 1, 0)).max()
    return bool(peak < MILD_GAIN and max(np.abs(gain - np.abs(gain)).max(), mirrored) < 0.2 * peak)
