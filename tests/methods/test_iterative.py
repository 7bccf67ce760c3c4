"""What holds for every iterative method."""

import json
import tracemalloc
import warnings

import numpy as np
import pytest
import scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tilerestore.core.planes import ArrayPlane, Sample
from tilerestore.errors import RestoreWarning
from tilerestore.methods import stored
from tilerestore.methods.iterative.base import TRIAL_PIXELS, trial_patches
from tilerestore.methods.registry import fitter

PSF = scenes.gaussian(1.5, 1.5)
TRUTH = scenes.textured((96, 110))
OBSERVED = scenes.degrade(TRUTH, PSF)


@pytest.fixture(params=["richardson-lucy", "bounded", "moments"])
def fit(request):
    def fit(image, psf=PSF, valid=None, **options):
        return fitter(request.param)(Sample.of(image, valid), psf, **options)

    return fit


def test_trials_are_bounded():
    image = np.random.default_rng(0).random((1100, 900), np.float32)
    for patches in trial_patches(Sample.of(image)):
        assert TRIAL_PIXELS / 2 < sum(patch.pixels.size for patch in patches) <= TRIAL_PIXELS


@pytest.mark.parametrize("psf", [PSF, scenes.LOPSIDED], ids=["gaussian", "lopsided"])
def test_gains_with_no_parameter(fit, psf):
    observed = scenes.degrade(TRUTH, psf)
    observed.flags.writeable = False
    restored = fit(observed, psf).apply(observed)
    assert restored.dtype == np.float32
    assert scenes.gain(TRUTH, observed, restored) > 2
    assert restored.sum() == pytest.approx(observed.sum(), rel=0.01)


def test_gains_in_three_dimensions(fit):
    truth, psf = scenes.textured((16, 30, 32)), scenes.gaussian(1.2, 1, 1)
    observed = scenes.degrade(truth, psf)
    assert scenes.gain(truth, observed, fit(observed, psf).apply(observed)) > 2


def test_a_window_agrees_with_the_whole(fit):
    model = fit(OBSERVED)
    whole, window = model.apply(OBSERVED), np.s_[40:60, 45:70]
    difference = model.restore(ArrayPlane(OBSERVED), window) - whole[window]
    assert max(model.halo) < 35
    assert np.sqrt(np.mean(difference**2) / np.mean((whole - TRUTH) ** 2)) < 0.1


def test_stored_model_gives_the_same_bits(fit):
    model = fit(OBSERVED)
    again = stored.decode(json.loads(json.dumps(stored.encode(model), allow_nan=False)))
    np.testing.assert_array_equal(again.apply(OBSERVED), model.apply(OBSERVED))
    assert json.loads(json.dumps(model.describe(), allow_nan=False))["iterations"] > 1


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (1, 1e6)])
def test_units_do_not_matter(fit, scale, offset):
    moved = OBSERVED * np.float32(scale) + np.float32(offset)
    restored = (fit(moved).apply(moved).astype(float) - offset) / scale
    usual = scenes.gain(TRUTH, OBSERVED, fit(OBSERVED).apply(OBSERVED))
    assert scenes.gain(TRUTH, OBSERVED, restored) == pytest.approx(usual, abs=0.3)


def test_strength_sharpens(fit):
    detail = [
        ndimage.laplace(fit(OBSERVED, strength=strength).apply(OBSERVED)).std()
        for strength in (0.5, 1, 2)
    ]
    assert 1.03 * detail[0] < detail[1] < detail[2] / 1.03


def test_more_noise_smooths_and_a_count_is_obeyed(fit):
    usual, smooth = fit(OBSERVED), fit(OBSERVED, noise=20.0)
    assert smooth.apply(OBSERVED).std() < usual.apply(OBSERVED).std()
    assert fit(OBSERVED, iterations=7).describe()["iterations"] == 7
    repeated = fit(OBSERVED, iterations=usual.iterations)
    np.testing.assert_array_equal(repeated.apply(OBSERVED), usual.apply(OBSERVED))


def test_pixels_beside_a_hole_are_no_worse(fit):
    valid = np.ones(TRUTH.shape, bool)
    valid[30:55, 40:70] = valid[:, :9] = valid[80, 90] = False
    holed = np.where(valid, OBSERVED, np.nan)
    model = fit(holed, valid=valid)
    restored = model.apply(holed, valid)
    beside = valid & ndimage.binary_dilation(~valid, iterations=6)
    assert scenes.gain(TRUTH[beside], OBSERVED[beside], restored[beside]) > 1
    np.testing.assert_array_equal(model.apply(np.where(valid, OBSERVED, 1e9), valid), restored)


def test_saturation_adds_little_to_the_ringing_of_a_bright_edge(fit):
    truth = TRUTH / 8
    truth[40:52, 50:62] = 700
    unclipped = scenes.degrade(truth, PSF, noise=1)
    observed = unclipped.round().clip(0, 255).astype(np.uint8)
    restored = fit(observed).apply(observed)
    around = ndimage.binary_dilation(observed == 255, iterations=8) & (observed < 255)
    usual = fit(unclipped).apply(unclipped)
    assert (restored - truth)[around].min() > 1.3 * (usual - truth)[around].min()
    assert restored[42:50, 52:60].min() > 245


@pytest.mark.parametrize("shape", [(1, 2), (2, 3), (1, 40), (5, 4), (1, 3, 2), (3, 6, 5)])
def test_planes_smaller_than_the_psf(fit, shape):
    image = np.random.default_rng(0).uniform(50, 100, shape)
    restored = fit(image, scenes.gaussian(*[1.0] * len(shape)), noise=15.0).apply(image)
    assert (restored.shape, restored.dtype) == (shape, np.float64)
    assert np.abs(restored - 75).max() < 75


@pytest.mark.parametrize(("shape", "dtype"), [((500, 600), "f4"), ((20, 110, 130), "f8")])
def test_memory_is_a_fair_upper_bound(fit, shape, dtype):
    psf = scenes.gaussian(*[1.0] * len(shape))
    small = scenes.degrade(scenes.textured((20,) * len(shape)), psf) + 1000
    model = fit(small, psf, iterations=3)
    image = np.resize(small, shape).astype(dtype)
    valid = image > 1200
    image[..., :9] = 0
    tracemalloc.start()
    model.apply(image, valid)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= model.memory(shape, shape, image.itemsize) < 1.6 * peak


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(["richardson-lucy", "bounded", "moments"]),
    st.tuples(st.integers(2, 24), st.integers(2, 24)),
    st.sampled_from(["u1", "i2", "u4", "i8", "f2", "f4"]),
    st.floats(0, 0.9),
)
def test_sparse_and_holed_pixels_give_finite_results(method, shape, dtype, emptiness):
    rng = np.random.default_rng(0)
    image = (rng.integers(0, 256, shape) * (rng.random(shape) > emptiness)).astype(dtype)
    valid = rng.random(shape) > emptiness / 2
    image[0, :2], valid[0, :2] = (0, 200), True
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", RestoreWarning)
        model = fitter(method)(Sample.of(image, valid), scenes.LOPSIDED)
        assert np.isfinite(model.apply(image, valid)).all()
