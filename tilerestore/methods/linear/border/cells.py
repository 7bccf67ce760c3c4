"""Optimal prediction on a fixed grid of cells, so that any window gets the same values.

The cells at a long plane's rim are thin: the cost goes with the length of the border.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, ArrayPlane, Patch, Plane
from tilerestore.core.windows import (
    Shape,
    Window,
    clip,
    contains,
    grow,
    intersect,
    origin_of,
    shape_of,
    shift,
    whole,
    within,
)
from tilerestore.methods.linear.border import optimal
from tilerestore.methods.linear.border.base import Border, surround
from tilerestore.methods.linear.border.boxes import bounds, cover
from tilerestore.methods.linear.border.extrapolation import extreme, fill_holes, grow_into_holes
from tilerestore.methods.linear.design import SceneModel, Spectra
from tilerestore.operators import fourier, negacyclic
from tilerestore.operators.blur import fast_shape, radius_of
from tilerestore.operators.circulant import minimise, precision_for

# These are all by number of axes. A side of up to two cells is split in two at most.
CELL = {2: (512, 512), 3: (48, 96, 96)}
# How many layers of pixels are predicted, and predicted from: (least, usual, most). A wide PSF gets
# three times its radius, up to the most.
DEPTH = {2: (12, 64, 192), 3: (8, 12, 16)}
# Past those layers the image is faded out over this many pixels at most.
FADE = {2: 32, 3: 8}
CACHED_PREDICTORS = 12
CACHED_FORMS = 48

Face = tuple[int, int]


@dataclass(frozen=True, eq=False)
class OptimalBorder(Border):
    """Predicts `depth` pixels past the border; from there on the background stays as it is."""

    scene: SceneModel
    psf: Array
    depth: Shape
    in_boxes: bool = False
    """Whether holes are filled box by box in a compiled loop, as suits a large plane."""

    @classmethod
    def of(cls, scene: SceneModel, psf: Array, reach: Shape, in_boxes: bool) -> "OptimalBorder":
        least, usual, most = DEPTH[psf.ndim]
        caps = (min(max(3 * r, usual), most) for r in radius_of(psf))
        depth = tuple(min(max(r, least), c) for r, c in zip(reach, caps, strict=True))
        return cls(scene, psf, depth, in_boxes)

    @property
    def name(self) -> str:
        return "optimal"

    @property
    def context(self) -> Shape:
        return tuple(2 * n + m for n, m in zip(CELL[self.psf.ndim], self._margin, strict=True))

    @property
    def _margin(self) -> Shape:
        """How far around missing pixels the measured ones are used."""
        fades = (d // 2 if self.in_boxes else d for d in self.depth)
        return tuple(
            d + min(f, FADE[self.psf.ndim]) for d, f in zip(self.depth, fades, strict=True)
        )

    def extend(self, plane: Plane, window: Window) -> Array:
        near = intersect(window, grow(whole(plane.shape), self.depth))
        inside = clip(near, plane.shape)
        pixels, valid = plane.read(inside)
        result = surround(Patch(pixels, valid), inside, window, self.scene.mean)
        del pixels
        spans = (self._spans(axis, plane.shape[axis], span) for axis, span in enumerate(near))
        for cell in itertools.product(*spans):
            part = intersect(cell, near)
            if not contains(inside, part) or not (
                valid is None or valid[within(part, inside)].all()
            ):
                self._predict(plane, cell, result, window)
        for axis, span in enumerate(within(near, window)):
            layers = result.swapaxes(0, axis)
            layers[: span.start], layers[span.stop :] = layers[span.start], layers[span.stop - 1]
        return result

    def _spans(self, axis: int, length: int, wanted: slice) -> list[slice]:
        """The cells along one axis that `wanted` touches. The outer ones own the background."""
        side, rim, depth = CELL[self.psf.ndim][axis], self._margin[axis] + 1, self.depth[axis]
        if length > 2 * side:
            inner, count = length - 2 * rim, math.ceil((length - 2 * rim) / side)
            cuts = (rim + np.arange(count + 1) * inner // count).tolist()
        else:  # two halves keep opposite borders apart
            cuts = [length // 2] if length > 4 * rim else []
        pairs = itertools.pairwise([-depth, *cuts, length + depth])
        return [slice(a, b) for a, b in pairs if a < wanted.stop and b > wanted.start]

    def _predict(self, plane: Plane, cell: Window, result: Array, window: Window) -> None:
        """Write the missing pixels of one cell into the `result` for `window`."""
        around = clip(grow(cell, self._margin), plane.shape)
        pixels, valid = plane.read(around)
        missing = _missing(valid, around, cell)
        compiled = valid is not None and self.in_boxes
        if compiled:
            missing &= _near(~_missing(valid, around, grow(cell, self._margin)), self._margin)
            boxes = [shift(box, origin_of(cell)) for box in cover(missing, self._margin)]
        else:
            boxes = [bounds(missing, cell)]
        for needed in boxes:
            wanted = intersect(needed, window)
            if min(shape_of(wanted)) <= 0:
                continue
            known = clip(grow(needed, self._margin), plane.shape)
            patch = ArrayPlane(pixels, valid).read(within(known, around))
            if patch.valid is not None and not patch.valid.any():
                continue
            frame, faces = self._frame(known, plane.shape, compiled)
            block = self._solve(patch, within(known, frame), frame, faces, compiled)
            where = _missing(patch.valid, known, wanted)
            np.copyto(result[within(wanted, window)], block[within(wanted, frame)], where=where)

    def _frame(self, known: Window, shape: Shape, compiled: bool) -> tuple[Window, list[Face]]:
        """`known` with room for the background, grown to a fast FFT shape; and its outer faces."""
        frame, faces = [], []
        for axis, (span, n, depth) in enumerate(zip(known, shape, self.depth, strict=True)):
            start, stop = span.start or -depth, span.stop if span.stop < n else n + depth
            side = (negacyclic if compiled else fourier).fast_length(stop - start)
            frame.append(slice(stop - side, stop) if start < 0 else slice(start, start + side))
            faces += [(axis, -1)] * (start < 0) + [(axis, 1)] * (stop > n)
        return tuple(frame), faces

    def _solve(
        self, patch: Patch, inside: Window, frame: Window, faces: list[Face], compiled: bool
    ) -> Array:
        """The block for `frame`, in which the patch lies at `inside`, with all else predicted."""
        valid = True if patch.valid is None else patch.valid
        level, sigma = np.mean(patch.measured, dtype=float), self.scene.noise.sigma
        block = np.zeros(shape_of(frame))
        np.subtract(patch.pixels, level, out=block[inside], where=valid)
        block /= sigma
        if patch.valid is not None and compiled:
            block[inside] = fill_holes(block[inside], patch.valid)
        elif patch.valid is not None:
            block[inside] = grow_into_holes(block[inside], patch.valid, max(block.shape), 1, 0)
        self._fade(block[inside], faces)
        orders = {a: min(self.depth[a], patch.pixels.shape[a]) for a, _ in faces}
        predictors = {a: _predictor(self, block.shape, a, n) for a, n in orders.items()}
        optimal.continue_box(block, inside, faces, predictors)
        if patch.valid is not None:
            block = self._refine(block, patch.valid, inside, faces, compiled)
        return np.multiply(block, sigma, dtype=float) + level

    def _refine(
        self, block: Array, valid: Array, inside: Window, faces: list[Face], compiled: bool
    ) -> Array:
        missing = np.zeros(block.shape, bool)
        np.logical_not(valid, out=missing[inside])
        for axis, direction in faces:
            beyond = slice(inside[axis].stop, None) if direction > 0 else slice(inside[axis].start)
            missing.swapaxes(0, axis)[beyond] = True
        if compiled:
            return _form(self, block.shape).minimise(block, missing, *optimal.stopping(missing))
        power = Spectra.of(self.scene, self.psf, block.shape).observed
        block = block.astype(precision_for(power), copy=False)
        power = power.astype(block.dtype, copy=False)
        minimise(block, missing, *optimal.spectra(power), *optimal.stopping(missing))
        return block

    def _fade(self, pixels: Array, faces: list[Face]) -> None:
        """Where the image goes on, let it die out, so that the block wraps without a step."""
        for axis, direction in itertools.product(range(pixels.ndim), (-1, 1)):
            if (axis, direction) not in faces:
                width = self._margin[axis] - self.depth[axis]
                ends = pixels.swapaxes(axis, -1)[..., ::-direction][..., :width]
                ends *= np.sin(np.pi / 2 * (np.arange(width) + 0.5) / width) ** 2

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        sides = zip(plane, CELL[len(plane)], self.depth, self._margin, strict=True)
        block = fast_shape([n + 2 * d if n <= 2 * c else c + 2 * m + d for n, c, d, m in sides])
        layers = max(d / n for d, n in zip(self.depth, block, strict=True))
        per_pixel = 62 + itemsize + 9 * CACHED_PREDICTORS * layers
        solving = int(per_pixel * math.prod(block))
        return (2 * itemsize + 1) * math.prod(window) + solving


@functools.lru_cache(CACHED_PREDICTORS)
def _predictor(border: OptimalBorder, shape: Shape, axis: int, order: int) -> Array:
    """The layer predictor, cached because most cells along a border share it."""
    # Four orders across the border keep the covariance clear of its own wrap.
    grid = (*shape[:axis], *fast_shape([4 * order + 16]), *shape[axis + 1 :])
    power = Spectra.of(border.scene, border.psf, grid).observed
    return optimal.layer_predictor(power, grid, axis, order)


@functools.lru_cache(CACHED_FORMS)
def _form(border: OptimalBorder, shape: Shape) -> negacyclic.QuadraticForm:
    power = Spectra.of(border.scene, border.psf, (2 * shape[0], shape[1])).observed
    return negacyclic.QuadraticForm(*optimal.spectra(power), precision_for(power))


def _near(mask: Array, margin: Shape) -> Array:
    """Whether a marked pixel lies within `margin`, for all of an array but that margin."""
    return extreme(mask, margin, np.maximum)


def _missing(valid: Array | None, known: Window, window: Window) -> Array:
    """Which pixels of `window` are not among the valid ones of `known`."""
    common = intersect(known, window)
    missing = np.ones(shape_of(window), bool)
    missing[within(common, window)] = valid is not None and ~valid[within(common, known)]
    return missing
