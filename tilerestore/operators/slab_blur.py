"""The blur operator and its adjoint, applied in slabs that fit the CPU's cache.

A real plane of 2m rows is transformed as a complex one of m: the lower half is its imaginary part,
and row j is twisted by exp(iπj / 2m). Products of such transforms are convolutions in which what
wraps around changes sign (Crandall and Fagin 1994). The padding keeps anything from wrapping.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from tilerestore.core.planes import Array
from tilerestore.core.spare_cores import for_each
from tilerestore.core.windows import Shape
from tilerestore.operators.compiled import native

BLOCK = 1 << 16
"""Values handled at a time: a few arrays of them fit a core's own cache."""
WIDTH = 8
"""Columns in a strip, as the compiled transforms take them."""
BATCH = 16
"""Neighbouring strips that are fetched from a stack's planes together."""


def as_stack(shape: Shape) -> Shape:
    return (1,) * (3 - len(shape)) + shape


def scene_shape(shape: Shape, kernel: Shape) -> Shape:
    """The shape of the scene behind these pixels."""
    return tuple(n + k - 1 for n, k in zip(shape, kernel, strict=True))


def _lengths(scene: Shape) -> Shape:
    """The transform's length along z, folded y and x: the next with no prime factor above 3."""
    depth, rows, columns = as_stack(scene)
    return tuple(
        min(3**k << (-(-n // 3**k) - 1).bit_length() for k in range(n.bit_length()))
        for n in (depth, -(-rows // 2), columns)
    )


class Axis:
    """The tables of a transform of one length."""

    def __init__(self, length: int, dtype: DTypeLike) -> None:
        radices, rest = [], length
        for radix in (3, 4, 2):
            while rest % radix == 0:
                radices.append(radix)
                rest //= radix
        self.radices = np.array(radices[::-1], np.intp)
        self.roots = np.exp(np.outer([-2j, 2j], np.pi * np.arange(length) / length)).astype(dtype)
        self.strips = -(-length // WIDTH)

    def transform(self, strips: Array, *, inverse: bool) -> None:
        lines = strips.reshape(-1, *strips.shape[-2:])
        native.run("fourier:transform", lines, self.radices, self.roots[int(inverse)], inverse)


class SlabBlur:
    """Valid convolution: from a scene to the pixels whose whole PSF lies inside it.

    `shape` is that of the blurred pixels, and `scene_shape` is larger by the PSF's radius on every
    side. `apply` does a whole convolution. An iteration uses its parts instead, on one stack that
    is held as the transforms of its planes: `put` and `take` move slabs (runs of planes) in and
    out, so that the caller's arithmetic finds each slab in the cache. A plane is a stack of one.
    """

    def __init__(self, psf: Array, shape: Shape, dtype: DTypeLike) -> None:
        self.shape, self.kernel_shape = shape, psf.shape
        self.scene_shape = scene_shape(shape, psf.shape)
        self.dtype, spectral = np.dtype(dtype), np.result_type(dtype, np.complex64)
        lengths = depth, rows, _ = _lengths(self.scene_shape)
        self._z, self._y, self._x = (Axis(n, spectral) for n in lengths)
        self._twist = np.exp(np.outer([0.5j, -0.5j], np.pi * np.arange(rows) / rows)).astype(
            spectral
        )
        plane = (self._y.strips, self._x.strips * WIDTH, WIDTH)
        self._held = native.zeros((as_stack(self.scene_shape)[0], *plane), spectral)
        # Correlating with the flipped PSF makes the scene and its blur both start at index 0.
        flipped = (np.flip(psf) / math.prod(lengths)).astype(dtype).reshape(as_stack(psf.shape))
        for slab in self.slabs(flipped.shape):
            SlabBlur.put(self, slab, flipped[slab])
        self._response = native.zeros((math.prod(plane[:2]), depth, WIDTH), spectral)
        by_plane = self._response.swapaxes(0, 1)
        by_plane[: len(flipped)] = self._held[: len(flipped)].reshape(len(flipped), -1, WIDTH)
        self._z.transform(self._response, inverse=False)

    @staticmethod
    def values_held(shape: Shape, kernel: Shape) -> int:
        """How many real values an operator keeps, with the scratch of two threads."""
        scene = as_stack(scene_shape(shape, kernel))
        depth, *sides = _lengths(scene)
        plane = 2 * math.prod(-(-n // WIDTH) * WIDTH for n in sides)
        return (depth + scene[0] + 3 * min(max(2 * BLOCK // plane, 2), scene[0])) * plane

    def slabs(self, shape: Shape) -> Iterator[slice]:
        depth, planes = max(1, BLOCK // (2 * self._held[0].size)), as_stack(shape)[0]
        return (slice(z, min(z + depth, planes)) for z in range(0, planes, depth))

    def put(self, slab: slice, values: Array) -> None:
        held = self._held[slab]
        strips, line = self._scratch(len(held))
        native.run(
            "fourier:fold", np.ascontiguousarray(values, self.dtype), self._twist[0], line, strips
        )
        self._y.transform(strips, inverse=False)
        native.run("fourier:transpose", strips, held)
        self._x.transform(held, inverse=False)

    def take(self, slab: slice, shape: Shape, out: Array | None = None) -> Array:
        """A slab of the held stack, whose shape is `shape`. It can be taken only once."""
        held = self._held[slab]
        strips, line = self._scratch(len(held))
        self._x.transform(held, inverse=True)
        native.run("fourier:transpose", held, strips)
        self._y.transform(strips, inverse=True)
        out = np.empty((len(held), *shape[-2:]), self.dtype) if out is None else out
        native.run("fourier:unfold", strips, self._twist[1], line, out)
        return out

    def _scratch(self, depth: int) -> tuple[Array, Array]:
        count, dtype = self._x.strips, self._held.dtype
        strips = native.zeros((depth, count, self._y.strips * WIDTH, WIDTH), dtype)
        return strips, np.empty(count * WIDTH, dtype)

    def convolve(self, *, adjoint: bool) -> None:
        """Turn the held scene into its blur or, for the adjoint, held pixels into a scene."""
        depths = (len(self._held), as_stack(self.shape)[0])[:: -1 if adjoint else 1]
        held, response, z = self._held.reshape(len(self._held), -1, WIDTH), self._response, self._z
        run = BATCH * max(1, BLOCK // response[:BATCH].size)

        def filter_lines(start: int) -> None:
            lines = start, min(start + run, len(response))
            batch = native.zeros(response[:BATCH].shape, response.dtype)
            native.run(
                "fourier:filter_depth",
                held,
                lines,
                depths,
                response,
                z.radices,
                z.roots,
                not adjoint,
                batch,
            )

        for_each(filter_lines, range(0, len(response), run))

    def apply(self, values: Array, *, adjoint: bool, out: Array | None = None) -> Array:
        """The whole convolution."""
        stack = values.reshape(as_stack(values.shape))
        for_each(lambda slab: self.put(slab, stack[slab]), self.slabs(stack.shape))
        self.convolve(adjoint=adjoint)
        shape = self.scene_shape if adjoint else self.shape
        result = np.empty(as_stack(shape), self.dtype) if out is None else out
        for_each(lambda slab: self.take(slab, shape, result[slab]), self.slabs(shape))
        return result.reshape(shape)


def back_project(blur: SlabBlur, data: Array, valid: Array | None) -> tuple[Array, Array]:
    """Hᵀy / Hᵀm, a smooth first guess at the scene, and Hᵀm. Unseen pixels are 1."""
    mask = np.broadcast_to(data.dtype.type(1), data.shape) if valid is None else valid
    coverage = blur.apply(mask, adjoint=True)
    return normalised(blur.apply(data, adjoint=True), coverage), coverage


def normalised(scene: Array, coverage: Array) -> Array:
    """Divide by the coverage, in place. Where that is next to nothing, the result is 1."""
    values, seen = scene.reshape(-1), coverage.reshape(-1)
    for start in range(0, values.size, BLOCK):
        part = slice(start, start + BLOCK)
        unseen = np.maximum(1e-3 - seen[part], 0)
        values[part] += unseen
        values[part] /= seen[part] + unseen
    return scene
