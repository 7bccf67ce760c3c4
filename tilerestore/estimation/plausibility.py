"""The last test of a restoration, which needs no truth and knows nothing of the method.

A sharp scene has no more power at a fine scale than at a coarse one. Rings from a wrong PSF,
amplified noise and checkerboards all break that rule, by a hump in the result's spectrum.
And a restoration keeps what stood well above the noise, or it would not explain its input.
"""

from collections.abc import Sequence

import numpy as np

from tilerestore.core.planes import Array, Patch
from tilerestore.estimation.periodogram import block_powers, radii

SIDE = 32
HUMP = 4
"""The largest rise of the power with frequency."""
CLEAR, KEPT = 10, 0.5
"""Of power that is this many times that at 0.3 cycles a pixel, at least this share must stay."""
SHARES = (1.0, 0.7, 0.5, 0.35, 0.25, 0.12, 0.06, 0.03, 0.01)


def plausible_share(inputs: Sequence[Patch], results: Sequence[Array]) -> float:
    """The largest share of the change from input to result that leaves a plausible picture."""
    pairs = [_blocks(patch, result) for patch, result in zip(inputs, results, strict=True)]
    before, after = (np.concatenate(blocks) for blocks in zip(*pairs, strict=True))
    if not np.isfinite(after).all():
        return 0.0
    scale = before.std((1, 2), keepdims=True)
    varied = scale.ravel() > 0
    if not varied.any():
        return 1.0
    # Each block counts alike, so that a few bright ones cannot hide grain in all the rest.
    scale = np.maximum(scale, np.median(scale[varied]))
    before, after = (before / scale)[varied], (after / scale)[varied]
    powers = _ring_powers(before)
    given, usual = powers.mean(0), np.median(powers, 0)
    clear = given > CLEAR * given[round(0.3 * SIDE)]
    for share in SHARES:
        powers = _ring_powers(before + share * (after - before))
        is_kept = np.all(powers.mean(0)[clear] >= KEPT * given[clear])
        # A woven or ruled thing has a hump of its own, but only in its own blocks.
        power = np.maximum(np.median(powers, 0), usual)
        # A plane of a stack gets light back from other planes, and so grows at every scale.
        coarsest = power[0] if results[0].ndim == 3 else usual[0]
        coarser = np.minimum.accumulate(np.append(coarsest, power))[:-1]
        if is_kept and np.all(power <= HUMP * np.maximum(coarser, usual)):
            return share
    return 0.0


def _blocks(patch: Patch, result: Array) -> tuple[Array, Array]:
    """The whole squares of the y-x planes, of the input and of the result."""
    rows, columns = (n // SIDE for n in result.shape[-2:])

    def cut(values: Array) -> Array:
        kept = values.reshape(-1, *values.shape[-2:])[:, : rows * SIDE, : columns * SIDE]
        split = kept.reshape(len(kept), rows, SIDE, columns, SIDE)
        return split.swapaxes(2, 3).reshape(-1, SIDE, SIDE)

    whole = slice(None) if patch.valid is None else cut(patch.valid).all((1, 2))
    return cut(patch.pixels)[whole].astype(float), cut(result)[whole].astype(float)


def _ring_powers(blocks: Array) -> Array:
    """For each block, from one cycle a block upwards."""
    rings = np.rint(radii((SIDE, SIDE)) * SIDE).astype(int).ravel()
    members = rings[:, None] == np.arange(1, rings.max() + 1)
    return block_powers(blocks).reshape(len(blocks), -1) @ (members / members.sum(0))
