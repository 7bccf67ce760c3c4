"""Blur as a transfer function and as an operator: true convolution, origin at index `n // 2`."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window
from tilerestore.operators import fourier


def fast_shape(shape: Sequence[int]) -> Shape:
    """The smallest shape, no smaller than this one, whose real transform is quick."""
    return tuple(fourier.fast_length(int(n)) for n in shape)


def radius_of(kernel: Array) -> Shape:
    return tuple(n // 2 for n in kernel.shape)


def transfer(psf: Array, shape: Sequence[int], dtype: DTypeLike = np.float64) -> Array:
    """The PSF's transform on the `rfftn` grid of `shape`, at the precision of the real `dtype`.

    A PSF larger than the grid is folded onto it, which samples its transform exactly.
    """
    fft = fourier.library(math.prod(shape))
    spectrum = fft.rfft(_wrap(psf.astype(dtype), -1, shape[-1]))
    # Axis by axis, so that no line of zeros is transformed.
    for axis in reversed(range(psf.ndim - 1)):
        spectrum = fft.fft(_wrap(spectrum, axis, shape[axis]), axis=axis)
    return spectrum


def _wrap(values: Array, axis: int, period: int) -> Array:
    """Lay one axis on a circle, with its centre at index 0."""
    lines = np.moveaxis(values, axis, 0)
    shape = list(values.shape)
    shape[axis] = period
    wrapped = np.zeros(shape, values.dtype)
    places = (np.arange(len(lines)) - len(lines) // 2) % period
    for start in range(0, len(lines), period):
        turn = slice(start, start + period)
        np.moveaxis(wrapped, axis, 0)[places[turn]] += lines[turn]
    return wrapped


class Blur:
    """Valid convolution: from a scene to the pixels whose whole PSF lies inside it.

    `shape` is that of the blurred pixels. The scene has `scene_shape`, larger by the PSF's radius
    on every side, and `inner` is where the blurred pixels lie in it. The PSF's sides are odd.
    """

    def __init__(self, psf: Array, shape: Sequence[int], dtype: DTypeLike = np.float64) -> None:
        radius = radius_of(psf)
        self.shape = tuple(shape)
        self.scene_shape = tuple(n + 2 * r for n, r in zip(shape, radius, strict=True))
        self.inner: Window = tuple(slice(r, r + n) for n, r in zip(shape, radius, strict=True))
        self.dtype = np.dtype(dtype)
        self.grid = fast_shape(self.scene_shape)
        self.response = transfer(psf, self.grid, dtype)

    def forward(self, scene: Array) -> Array:
        spectrum = fourier.rfftn(scene.astype(self.dtype, copy=False), self.grid)
        spectrum *= self.response
        return fourier.irfftn(spectrum, self.grid)[self.inner]

    def adjoint(self, blurred: Array) -> Array:
        padded = np.zeros(self.grid, self.dtype)
        padded[self.inner] = blurred
        spectrum = fourier.rfftn(padded)
        del padded
        spectrum *= self.response.conj()
        scene = fourier.irfftn(spectrum, self.grid)
        return scene[tuple(slice(n) for n in self.scene_shape)]
