"""The blur and the noise that are left for the blocks to deal with, after a light inverse."""

from typing import NamedTuple

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.methods.linear.restorer import Linear
from tilerestore.operators.blur import transfer

LEAST_NOISE = 1e-6  # of the strongest frequency's, so that no variance is zero


class RemainingBlur(NamedTuple):
    """On a full FFT grid, for a blur H, a kernel G and a noise spectrum C of mean 1."""

    response: Array
    """Re GH."""
    power: Array
    """|GH|²."""
    noise: Array
    """|G|² C."""

    @classmethod
    def of(cls, linear: Linear, shape: Shape) -> "RemainingBlur":
        """Each value is a mean over its bin, in which the kernel may have a narrow peak."""
        kernel, psf, noise = linear.filter.kernel, linear.response.psf, linear.response.scene.noise
        factors = [-(-side // n) | 1 for side, n in zip(kernel.shape, shape, strict=True)]
        fine = tuple(n * factor for n, factor in zip(shape, factors, strict=True))
        inverse = transfer(kernel, fine, np.float32)
        both = inverse * transfer(psf, fine, np.float32)
        passed = np.abs(inverse) ** 2 * (noise.power(fine) / noise.variance).astype(np.float32)
        response, power, passed = (
            _bin(full_grid(half), factors) for half in (both.real, np.abs(both) ** 2, passed)
        )
        return cls(response, power, passed + LEAST_NOISE * passed.max())


def full_grid(half: Array) -> Array:
    """An even, real spectrum from the `rfftn` grid of a shape whose last side is even."""
    others = tuple(range(half.ndim - 1))
    mirrored = np.roll(np.flip(half[..., 1:-1]), 1, others)
    return np.concatenate([half, mirrored], -1)


def frequencies_of(shape: Shape) -> tuple[Array, ...]:
    """Those of a full FFT grid in radians a pixel, ready to broadcast."""
    return np.ix_(*(2 * np.pi * np.fft.fftfreq(n) for n in shape))


def _bin(spectrum: Array, factors: list[int]) -> Array:
    for axis, factor in enumerate(factors):
        centred = np.roll(spectrum, factor // 2, axis)
        split = (*spectrum.shape[:axis], -1, factor, *spectrum.shape[axis + 1 :])
        spectrum = centred.reshape(split).mean(axis + 1)
    return spectrum
