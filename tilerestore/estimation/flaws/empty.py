"""Areas that hold no data and are not declared as nodata: corners, rims, gaps and wedges."""

import math

import numpy as np

from tilerestore.core.planes import Array, Patch, Sample

ABSURD = 1e30
"""No instrument measures this much. It is how GIS software marks a float as missing."""
JUMP = 3
"""A fill value lies this many usual steps from the pixels beside it. A black ground lies one."""
LEAST_SHARE = 0.01
"""Of the sample, for a value other than zero to be suspected."""


def empty_pixels(pixels: Array, values: tuple[float, ...]) -> Array | None:
    """Which pixels hold a fill value; None if none does. A lone one is a dead pixel instead."""
    low, high = float(pixels.min()), float(pixels.max())
    found = [] if low > -ABSURD and high < ABSURD else [np.abs(pixels) >= ABSURD]
    for value in values:
        if not (value < low or value > high):
            same = pixels == value
            found.append(same & _has_neighbour(same))
    empty = np.logical_or.reduce(found) if found else None
    return empty if empty is not None and empty.any() else None


def _has_neighbour(mask: Array) -> Array:
    padded = np.pad(mask, [(0, 0)] * (mask.ndim - 2) + [(1, 1)] * 2)
    beside = padded[..., :-2] | padded[..., 2:]
    rows = beside | padded[..., 1:-1]
    return rows[..., :-2, :] | rows[..., 2:, :] | beside[..., 1:-1, :]


def fill_values(sample: Sample) -> tuple[float, ...]:
    """Zero and the commonest value of constant runs, if the image jumps to them.

    Blur and noise bring a picture to a black ground gradually, and photon counts leave it one
    photon at a time. Only software makes it jump there.
    """
    patches = [_plausible(patch) for patch in sample.patches]
    return tuple(value for value in sorted({0.0, _commonest(patches)}) if _is_fill(patches, value))


def _plausible(patch: Patch) -> Patch:
    valid = np.abs(patch.pixels) < ABSURD
    return Patch(patch.pixels, valid if patch.valid is None else valid & patch.valid)


def _commonest(patches: list[Patch]) -> float:
    runs = np.concatenate(
        [p[..., 1:][(p[..., 1:] == p[..., :-1]) & v[..., 1:]] for p, v in patches if v is not None]
    )
    values, counts = np.unique(runs, return_counts=True)
    if not runs.size or counts.max() < LEAST_SHARE * sum(p.pixels.size for p in patches):
        return 0.0
    return float(values[counts.argmax()])


def _is_fill(patches: list[Patch], value: float) -> bool:
    values = np.concatenate([patch.measured for patch in patches])
    others = values[values != value]
    if not others.size or others.min() < value < others.max():
        return False
    if others.size == values.size:
        # The sample missed any corners. Zero counts as empty if no measurement comes near it.
        return bool(others.min() > 0)
    jumps, steps = [], []
    for pixels, valid in patches:
        assert valid is not None
        for axis in (-1, -2):
            lines, known = np.where(valid, pixels, 0).swapaxes(axis, -1), valid.swapaxes(axis, -1)
            for way in (1, -1):
                first, second, third = (lines[..., ::way][..., i : i - 2 or None] for i in range(3))
                known_three = known[..., :-2] & known[..., 1:-1] & known[..., 2:]
                edge = known_three[..., ::way] & (first == value) & (second != value)
                jumps.append(np.abs(second[edge] - value))
                steps.append(np.abs(third[edge] - second[edge]))
    jump, step = np.concatenate(jumps), np.concatenate(steps)
    if not jump.size:
        return False
    # Compression leaves even ground with no steps. A drawing's few are as large as its jumps.
    return bool(JUMP * (np.median(step) or _small_change(others)) < np.median(jump))


def _small_change(values: Array) -> float:
    changes = np.abs(np.diff(values.astype(float)))
    return float(np.quantile(changes[changes > 0], 0.25)) if changes.any() else math.inf
