"""Move a PSF onto another grid."""

from collections.abc import Sequence

import numpy as np

from tilerestore.psf.kernel import Floats, check_size, offsets

LOBES = 4
"""Of the Lanczos window. Linear interpolation would widen the PSF."""


def resample(kernel: Floats, ratios: Sequence[float], name: str) -> Floats:
    """The PSF on pixels that are `ratios` times as large, with the origin kept at `n // 2`.

    Pixels are boxes: the light that has arrived by each edge of the old ones is interpolated
    at the edges of the new. So the sum is kept, and a coarser grid is binned without aliasing.
    """
    reach = [(n // 2 + 0.5) / ratio for n, ratio in zip(kernel.shape, ratios, strict=True)]
    check_size([2 * half for half in reach], f"{name}, resampled to the image's voxels,")
    values = kernel
    for axis, ratio in enumerate(ratios):
        if ratio != 1:
            matrix = _rebinning(kernel.shape[axis], int(np.ceil(reach[axis] - 0.5)), ratio)
            values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return np.maximum(values, min(kernel.min(), 0))


def _rebinning(side: int, half: int, ratio: float) -> Floats:
    centres = offsets(half)
    edges = np.append(centres - 0.5, half + 0.5) * ratio + side // 2 + 0.5
    taps = np.floor(edges)[:, None] + np.arange(1 - LOBES, LOBES + 1)
    distance = edges[:, None] - taps
    weights = np.sinc(distance) * np.sinc(distance / LOBES)
    weights /= weights.sum(axis=1, keepdims=True)
    arrived = sum(weights[:, [i]] * (taps[:, [i]] > np.arange(side)) for i in range(2 * LOBES))
    return np.diff(arrived, axis=0)
