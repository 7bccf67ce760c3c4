"""How large the blocks are, and which of their frequencies are worth filtering."""

import math
from collections.abc import Iterator

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.errors import InputError
from tilerestore.methods.sar.blocks import BlockGrid
from tilerestore.methods.sar.neighbours import Offsets
from tilerestore.methods.sar.remaining_blur import frequencies_of

CELLS = {2: (8, 32), 3: (4, 8)}  # least and most, by number of axes
LEAST_CELL = 2
FREQUENCIES = 3  # that a block should have inside the blur's pass band, along each axis
PASS_BAND_SHARE = 0.9  # of the noise that the light inverse passes
UNFILTERED_SHARE = 0.005  # of that noise, which may lie beyond the kept frequencies
PAPER_BLOCK = {2: 32, 3: 16}
LARGEST_BLOCK = {2: 512, 3: 64}
LEAST_SPECTRUM = {2: 64, 3: 32}  # side of the grid on which spectra are integrated


def spectrum_shape(cell: Shape) -> Shape:
    return tuple(max(4 * n, LEAST_SPECTRUM[len(cell)]) for n in cell)


def automatic_cell(noise: Array) -> Shape:
    """A wider blur leaves a narrower band, which takes a longer block to resolve."""
    least, most = CELLS[noise.ndim]
    cell = []
    for omega, power in zip(frequencies_of(noise.shape), _marginals(noise), strict=True):
        edge = _edge(np.abs(omega.ravel()), power, PASS_BAND_SHARE)
        wanted = FREQUENCIES * np.pi / max(edge, np.pi / most)
        cell.append(min(max(2 * round(wanted / 2), least), most))
    return tuple(cell)


def named_cell(block: int | None, offsets: Offsets) -> Shape:
    ndim = len(offsets[0])
    block = block or PAPER_BLOCK[ndim]
    if block % 2 or not 2 * LEAST_CELL <= block <= LARGEST_BLOCK[ndim]:
        raise InputError(
            f"A block of {block} pixels cannot be used: blocks overlap by half. "
            f"Give an even side from {2 * LEAST_CELL} to {LARGEST_BLOCK[ndim]}."
        )
    farthest = max(offsets, key=lambda offset: max(map(abs, offset)))
    if 2 * max(map(abs, farthest)) >= block:
        raise InputError(
            f"The neighbour {farthest} is too far away for a block of {block} pixels. "
            "Give a larger block or a nearer neighbour."
        )
    return (block // 2,) * ndim


def grid_for(cell: Shape, plane: Shape, noise: Array) -> BlockGrid:
    """Blocks no larger than about the plane, keeping only the frequencies that hold noise."""
    cell = tuple(
        max(min(n, math.ceil(side / 2)), LEAST_CELL) for n, side in zip(cell, plane, strict=True)
    )
    band = []
    for n, power in zip(cell, _marginals(noise), strict=True):
        seen = BlockGrid((n,), (n,)).seen(power)
        band.append(round(_edge(np.arange(1, n + 1), seen, 1 - UNFILTERED_SHARE)))
    return BlockGrid(cell, tuple(band))


def _marginals(spectrum: Array) -> Iterator[Array]:
    for axis in range(spectrum.ndim):
        yield np.moveaxis(spectrum, axis, 0).reshape(spectrum.shape[axis], -1).mean(1, dtype=float)


def _edge(places: Array, power: Array, share: float) -> float:
    """The least place up to which there lies `share` of the power."""
    order = np.argsort(places, kind="stable")
    below = np.cumsum(power[order])
    return float(places[order][np.searchsorted(below, share * below[-1])])
