"""The loops that large planes get, against the NumPy code that small ones get."""

import numpy as np
import pytest
import scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tilerestore.core.planes import ArrayPlane, Sample
from tilerestore.methods import wiener
from tilerestore.methods.linear.border.boxes import cover
from tilerestore.methods.linear.border.extrapolation import fill_holes, grow_into_holes
from tilerestore.methods.sar.blocks import BlockGrid
from tilerestore.methods.sar.mixture import SpectrumMixture
from tilerestore.methods.sar.overlap import filter_blocks
from tilerestore.methods.sar.rows import filter_rows
from tilerestore.operators import circulant, negacyclic
from tilerestore.operators.compiled import native

SEEDS = st.integers(0, 999)
AXIS = st.integers(2, 11).flatmap(lambda n: st.tuples(st.just(n), st.integers(1, n)))


def clouds(shape, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 9)
    return field < 1.6 * field.std()


@settings(max_examples=25, deadline=None)
@given(AXIS, AXIS, st.integers(3, 6), st.integers(8, 40), st.integers(1, 9), SEEDS)
def test_the_block_filter(y, x, rows, columns, spectra, seed):
    grid, rng = BlockGrid(*zip(y, x, strict=True)), np.random.default_rng(seed)
    shape = spectra, 2 * y[1] * x[1]
    fields = (rng.uniform(0.5, 2, size).astype("float32") for size in (shape, spectra) * 2)
    model = SpectrumMixture(*fields)
    pixels = rng.normal(20, 3, (rows * y[0], columns * x[0])).astype("float32")
    variance, expected = rng.uniform(0.5, 2, (rows, columns)), pixels.astype(float)
    filter_blocks(expected, grid, model, 3.0, variance)
    filter_rows(pixels, grid, model, 3.0, variance.astype("float32"))
    inner = np.s_[y[0] : -y[0], x[0] : -x[0]]
    np.testing.assert_allclose(pixels[inner], expected[inner], atol=1e-3)


def test_an_absurd_pixel_leaves_the_blocks_finite():
    model = SpectrumMixture(*(np.full(size, 0.5, "float32") for size in ((3, 18), 3) * 2))
    pixels = np.ones((40, 40), "float32")
    pixels[20, 20] = 1e30
    filter_rows(pixels, BlockGrid((4, 4), (3, 3)), model, 1.0, np.ones((10, 10), "float32"))
    assert np.isfinite(pixels[4:-4, 4:-4]).all()


@settings(max_examples=15, deadline=None)
@given(st.tuples(st.integers(1, 40), st.integers(1, 40)), st.floats(0, 1), SEEDS)
def test_growing_into_holes(shape, share, seed):
    pixels, chance = np.random.default_rng(seed).random((2, *shape))
    valid = chance < share**3
    pixels[~valid] = 0
    np.testing.assert_allclose(fill_holes(pixels, valid), grow_into_holes(pixels, valid, 99, 0, 0))


@pytest.mark.parametrize("shape", [(36, 48), (32, 108), (12, 36)])
def test_the_search_equals_the_periodic_one_on_a_block_and_its_negative(shape):
    rng, doubled = np.random.default_rng(0), (2 * shape[0], shape[1])
    values, free = rng.normal(size=shape), rng.random(shape) < 0.3
    weight, scaling = (
        0.1 + np.abs(np.fft.rfft2(rng.normal(size=(3, 3)), doubled)) ** 2 for _ in range(2)
    )
    expected = np.vstack([values, -values])
    circulant.minimise(expected, np.vstack([free, free]), weight, scaling, 0, 5)
    found = negacyclic.QuadraticForm(weight, scaling, "float32").minimise(values, free, 0.0, 5)
    np.testing.assert_allclose(found, expected[: shape[0]], atol=1e-3)


@settings(max_examples=10)
@given(SEEDS)
def test_boxes_hold_every_hole_once(seed):
    missing, times = ~clouds((400, 500), seed), np.zeros((400, 500))
    for box in cover(missing, (10, 10)):
        times[box] += 1
    assert times.max() == 1 and times[missing].all()


def test_holes_that_lie_far_apart_get_a_box_each():
    missing, holes = np.zeros((500, 500), bool), [np.s_[10:60, 20:50], np.s_[400:410, 300:480]]
    for hole in holes:
        missing[hole] = True
    assert cover(missing, (30, 30)) == holes


@pytest.mark.parametrize("psf", [scenes.gaussian(2, 2), scenes.LOPSIDED], ids=["round", "lopsided"])
def test_holes_in_boxes_are_filled_as_well_and_alike_in_any_window(psf, monkeypatch):
    truth = scenes.textured((300, 1100))
    image, valid = scenes.degrade(truth, psf, 2), clouds(truth.shape)
    valid[:120, :150] = False
    restorer, holed = wiener.fit(Sample.of(image), psf), np.where(valid, image, np.nan)
    plain = restorer.apply(holed, valid)
    monkeypatch.setattr(native, "LARGE_PLANE", 1)
    restorer = wiener.fit(Sample.of(image), psf)
    compiled = restorer.apply(holed, valid)
    near = valid & (ndimage.distance_transform_edt(valid) <= 6)
    assert not np.array_equal(plain, compiled)
    assert scenes.gain(truth[near], plain[near], compiled[near]) > -0.15
    for window in np.s_[0:130, 0:170], np.s_[97:260, 500:777]:
        part = restorer.restore(ArrayPlane(holed, valid), window)
        np.testing.assert_allclose(part, compiled[window], atol=0.01)
