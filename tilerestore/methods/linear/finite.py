"""A finite kernel, applied by overlap-save in blocks that stay in cache."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, working_dtype
from tilerestore.core.windows import Shape, cells, clip, grow, shape_of, shift, whole
from tilerestore.operators import fourier
from tilerestore.operators.blur import fast_shape, radius_of, transfer

# The transform is quickest up to these sides, by number of axes.
CACHED_SIDE = {2: 512, 3: 128}
# A block is at least this many reaches wide, so that about half of each side is kept.
LEAST_SIDE = 4
CACHED_RESPONSES = 3


class FiniteFilter:
    """Convolution with a kernel of odd sides. Safe to share between threads."""

    def __init__(self, kernel: Array) -> None:
        self.kernel = kernel
        self.reach = radius_of(kernel)

    def apply(self, padded: Array) -> Array:
        """The valid convolution of pixels of any real type, padded by `reach` on every side."""
        dtype = working_dtype(padded.dtype)
        shape = tuple(n - 2 * r for n, r in zip(padded.shape, self.reach, strict=True))
        block = block_shape(shape, self.reach)
        response = _response(self, block, dtype)
        step = [n - 2 * r for n, r in zip(block, self.reach, strict=True)]
        result, buffer = np.empty(shape, dtype), np.empty(block, dtype)
        for _, cell in cells(whole(shape), step):
            kept = clip(cell, shape)
            pixels = padded[shift(grow(kept, self.reach), self.reach)]
            if pixels.shape != block:
                buffer.fill(0)
            buffer[whole(pixels.shape)] = pixels
            part = shift(whole(shape_of(kept)), self.reach)
            result[kept] = _convolve(buffer, response, part, fourier.library(padded.size))
        return result


@functools.lru_cache(CACHED_RESPONSES)
def _response(owner: FiniteFilter, block: Shape, dtype: np.dtype[Any]) -> Array:
    return transfer(owner.kernel, block, dtype)


def _convolve(block: Array, response: Array, kept: tuple[slice, ...], fft: Any) -> Array:
    """Part of a circular convolution. Lines outside that part are not transformed back."""
    in_place = {} if fft is np.fft else {"overwrite_x": True}
    spectrum = fft.rfftn(block)
    spectrum *= response
    for axis, span in enumerate(kept[:-1]):
        spectrum = fft.ifft(spectrum, axis=axis, **in_place)[(slice(None),) * axis + (span,)]
    return fft.irfft(spectrum, block.shape[-1])[..., kept[-1]]


def block_shape(shape: Sequence[int], reach: Sequence[int]) -> Shape:
    """The transform's shape: equal blocks that cover `shape` with little to spare."""
    sides = []
    for n, r in zip(shape, reach, strict=True):
        longest = max(CACHED_SIDE[len(shape)], LEAST_SIDE * r)
        sides.append(math.ceil(n / math.ceil(n / (longest - 2 * r))) + 2 * r)
    return fast_shape(sides)


def filter_memory(shape: Sequence[int], reach: Sequence[int], itemsize: int) -> int:
    """Peak bytes of `FiniteFilter.apply` for a result of this shape, the result included."""
    return itemsize * (
        math.prod(shape) + (5 + CACHED_RESPONSES) * math.prod(block_shape(shape, reach))
    )
