"""The block transform, the overlap-add and the noise that each block is taken to hold."""

import numpy as np
import pytest
import scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from tilerestore.estimation.noise import Noise
from tilerestore.methods.sar import overlap
from tilerestore.methods.sar.blocks import BlockGrid, power_of, taper
from tilerestore.methods.sar.noise_map import NoiseMap
from tilerestore.methods.sar.overlap import filter_blocks

CELLS = st.lists(st.integers(2, 5), min_size=2, max_size=3).map(tuple)


class Halving:
    """Gains of one half, and a block_weight that varies from block to block."""

    def gains(self, power):
        return np.full_like(power, 0.5), 1 + power[0]


def window_of(grid):
    return np.prod(np.meshgrid(*map(taper, grid.cell), indexing="ij"), 0)


@settings(max_examples=12)
@given(CELLS)
def test_coefficients_are_a_windowed_fourier_transform(cell):
    grid = BlockGrid(cell, tuple(n - 1 for n in cell))
    block, window = np.random.default_rng(0).normal(7, 1, grid.size), window_of(grid)
    places = np.indices(grid.size).reshape(len(cell), -1).T + 0.5 - cell
    omega = np.reshape(np.meshgrid(*grid.frequencies, indexing="ij"), (len(cell), -1))
    real, imaginary = grid.analyse(block[..., None])[..., 0].T
    centred = window * (block - np.average(block, weights=window**2)) / np.linalg.norm(window)
    expected = centred.ravel() @ np.exp(-1j * places @ omega)
    np.testing.assert_allclose(real + 1j * imaginary, expected, atol=1e-10)


@settings(max_examples=12)
@given(CELLS, st.integers(3, 6))
def test_overlap_add_equals_a_plain_loop_over_blocks(cell, count):
    grid, counts = BlockGrid(cell, cell), tuple(range(count, count + len(cell)))
    pixels = np.random.default_rng(0).normal(size=np.multiply(cell, counts))
    change, weight, squared = np.zeros_like(pixels), np.zeros_like(pixels), window_of(grid) ** 2
    for index in np.ndindex(*np.subtract(counts, 1)):
        place = tuple(slice(i * n, (i + 2) * n) for i, n in zip(index, cell, strict=True))
        block = pixels[place]
        block_weight = (1 + power_of(grid.analyse(block[..., None] / 3))[0, 0]) ** -0.5
        change[place] -= block_weight * squared * (block - np.average(block, weights=squared)) / 2
        weight[place] += block_weight * squared
    inner = tuple(slice(n, -n) for n in cell)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(overlap, "SLAB_PIXELS", 1)
        patch.setattr(overlap, "BATCH_PIXELS", 500)
        found = pixels.copy()
        filter_blocks(found, grid, Halving(), 3.0, np.ones(counts))
    np.testing.assert_allclose(found[inner], (pixels + change / weight)[inner], atol=1e-10)


def test_a_spectrum_as_seen_is_the_coefficients_mean_power():
    grid, kernel = BlockGrid((4, 6), (4, 5)), scenes.LOPSIDED - np.roll(scenes.LOPSIDED, 1, 1)
    white = np.random.default_rng(0).normal(size=(10, 16, 4000))
    blocks = signal.fftconvolve(white, kernel[..., None], "valid", axes=(0, 1))
    measured = power_of(grid.analyse(blocks)).mean(1)
    expected = grid.seen(np.abs(np.fft.fft2(kernel, (32, 32))) ** 2)
    low = [4, 5]  # these lose the block's mean
    np.testing.assert_allclose(np.delete(measured, low), np.delete(expected, low), rtol=0.08)


def test_photon_noise_is_carried_to_the_blocks_that_the_kernel_moves_it_to():
    grid, kernel = BlockGrid((4, 4), (4, 4)), np.zeros((19, 19))
    kernel[9 + 8, 9 - 4] = 1
    levels = np.random.default_rng(0).uniform(10, 1000, (12, 12))
    padded = np.pad(np.kron(levels, np.ones((4, 4))), 1)
    relative = NoiseMap(Noise(100.0, gain=2.0), kernel, grid, None).relative(padded)
    moved = 2 * signal.convolve(padded, kernel, "valid")[::4, ::4] / 100
    expected = signal.convolve(moved, np.full((2, 2), 0.25), "valid")
    np.testing.assert_allclose(relative[:-1, :-1], expected, rtol=1e-6)
