"""The blur operator and its adjoint, applied in slabs that fit the CPU's cache."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from tilerestore.core.planes import Array
from tilerestore.core.spare_cores import for_each
from tilerestore.core.windows import Shape
from tilerestore.operators.blur import transfer

BLOCK = 1 << 16
"""Values handled at a time: a few arrays of them fit a core's own cache."""


def padded_shapes(shape: Shape, kernel: Shape) -> tuple[Shape, Shape]:
    """The shape of the scene behind these pixels, and the smallest fast FFT grid that holds it."""
    scene = tuple(n + k - 1 for n, k in zip(shape, kernel, strict=True))
    grid = (*(fft.next_fast_len(n) for n in scene[:-1]), fft.next_fast_len(scene[-1], real=True))
    return scene, grid


class SlabBlur:
    """Valid convolution: from a scene to the pixels whose whole PSF lies inside it.

    `shape` is that of the blurred pixels, and `scene_shape` is larger by the PSF's radius on every
    side. `apply` does a whole convolution. An iteration uses its parts instead, on one array that
    is held as its transform along every axis but the first:

    `put` and `take` move slabs (runs of rows, or of planes) in and out, so that the caller's
    arithmetic finds each slab in the cache, and lines of padding are never transformed.
    """

    def __init__(self, psf: Array, shape: Shape, dtype: DTypeLike) -> None:
        self.shape = shape
        self.scene_shape, self.grid = padded_shapes(shape, psf.shape)
        # With the origin at the PSF's last entry, the scene and its blur both start at index 0.
        self.response = transfer(np.pad(psf, [(0, n - 1) for n in psf.shape]), self.grid, dtype)
        self.held = np.empty((self.scene_shape[0], *self.response.shape[1:]), self.response.dtype)

    def slabs(self, shape: Shape) -> Iterator[slice]:
        depth = max(1, BLOCK // math.prod(self.grid[1:]))
        return (slice(z, min(z + depth, shape[0])) for z in range(0, shape[0], depth))

    def put(self, slab: slice, values: Array) -> None:
        held = self.held[slab]
        if values.ndim == 2:
            held[...] = fft.rfft(values, self.grid[-1])
            return
        rows = values.shape[1]
        held[:, :rows] = fft.rfft(values, self.grid[-1])
        held[:, rows:] = 0
        spectrum = fft.fft(held, axis=1, overwrite_x=True)
        if not np.may_share_memory(spectrum, held):
            held[...] = spectrum

    def take(self, slab: slice, shape: Shape) -> Array:
        """A slab of the held array, whose shape is `shape`. It can be taken only once."""
        held = self.held[slab]
        if held.ndim == 3:
            held = fft.ifft(held, axis=1, overwrite_x=True)[:, : shape[1]]
        return fft.irfft(held, self.grid[-1])[..., : shape[-1]]

    def convolve(self, *, adjoint: bool) -> None:
        """Turn the held scene into its blur or, for the adjoint, held pixels into a scene."""
        before, after = self.scene_shape[0], self.shape[0]
        if adjoint:
            before, after = after, before
        held = self.held.reshape(len(self.held), -1)
        response = self.response.reshape(self.grid[0], -1)
        # An odd multiple of 8 fills the vector units and keeps rows apart in the cache.
        width = 8 * (BLOCK // (16 * self.grid[0]) | 1)

        def filter_lines(start: int) -> None:
            lines = slice(start, start + width)
            block = fft.fft(held[:before, lines], self.grid[0], axis=0)
            block *= response[:, lines].conj() if adjoint else response[:, lines]
            held[:after, lines] = fft.ifft(block, axis=0, overwrite_x=True)[:after]

        for_each(filter_lines, range(0, held.shape[1], width))

    def apply(self, values: Array, *, adjoint: bool) -> Array:
        """The whole convolution, as a new array."""
        for_each(lambda slab: self.put(slab, values[slab]), self.slabs(values.shape))
        self.convolve(adjoint=adjoint)
        shape = self.scene_shape if adjoint else self.shape
        result = np.empty(shape, self.held.real.dtype)
        for_each(lambda slab: np.copyto(result[slab], self.take(slab, shape)), self.slabs(shape))
        return result


def back_project(blur: SlabBlur, data: Array, valid: Array | None) -> tuple[Array, Array]:
    """Hᵀy / Hᵀm, a smooth first guess at the scene, and Hᵀm. Unseen pixels are 1."""
    mask = np.broadcast_to(data.dtype.type(1), data.shape) if valid is None else valid
    coverage = blur.apply(mask.astype(data.dtype, copy=False), adjoint=True)
    scene = blur.apply(data, adjoint=True)
    for slab in blur.slabs(scene.shape):
        unseen = np.maximum(1e-3 - coverage[slab], 0)
        scene[slab] += unseen
        scene[slab] /= coverage[slab] + unseen
    return scene, coverage
