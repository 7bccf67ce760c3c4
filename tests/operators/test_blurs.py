"""The compiled blurs, against SciPy's convolution and the adjoint identity."""

import numpy as np
import pytest
import scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from tilerestore.operators.separable_blur import SeparableBlur, separable_terms
from tilerestore.operators.slab_blur import SlabBlur
from tilerestore.operators.split_blur import SplitBlur, core_radii, split


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 12), st.sampled_from([1, 3, 7])), min_size=2, max_size=3))
def test_slab_blur_is_valid_convolution_and_its_adjoint(axes):
    shape, kernel = zip(*axes, strict=True)
    rng = np.random.default_rng(0)
    psf = rng.random(kernel)
    blur = SlabBlur(psf, shape, float)
    scene, pixels = rng.normal(size=blur.scene_shape), rng.normal(size=shape)
    expected = signal.convolve(scene, psf, "valid", "direct")
    np.testing.assert_allclose(blur.apply(scene, adjoint=False), expected, atol=1e-10)
    expected = signal.correlate(pixels, psf, "full", "direct")
    np.testing.assert_allclose(blur.apply(pixels, adjoint=True), expected, atol=1e-10)


@pytest.mark.parametrize("shape", [(400, 500), (9, 150, 170)])
def test_slab_blur_in_many_slabs(shape):
    rng = np.random.default_rng(0)
    psf = rng.random((5,) * len(shape))
    blur = SlabBlur(psf, shape, float)
    scene = rng.normal(size=blur.scene_shape)
    expected = signal.fftconvolve(scene, psf, "valid")
    np.testing.assert_allclose(blur.apply(scene, adjoint=False), expected, atol=1e-10)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.integers(1, 20), st.integers(64, 200), st.sampled_from([1, 3, 7]), st.sampled_from([1, 5])
)
def test_separable_blur_is_valid_convolution_and_its_adjoint(rows, columns, height, width):
    rng = np.random.default_rng(0)
    psf, shape = rng.random((height, width)), (rows, columns)
    blur = SeparableBlur(separable_terms(psf, shape), shape, np.float32)
    scene, pixels = rng.normal(size=blur.scene_shape), rng.normal(size=shape)
    expected = signal.convolve(scene, psf, "valid", "direct")
    np.testing.assert_allclose(blur.apply(scene, adjoint=False), expected, atol=1e-5)
    expected = signal.correlate(pixels, psf, "full", "direct")
    np.testing.assert_allclose(blur.apply(pixels, adjoint=True), expected, atol=1e-5)


def test_only_a_psf_of_few_terms_is_separated():
    assert len(separable_terms(scenes.gaussian(2, 3), (100, 100))[0]) == 1
    assert separable_terms(np.random.default_rng(0).random((21, 21)), (100, 100)) is None


def test_core_and_skirt_blur_as_the_whole_cone_does():
    psf, shape = scenes.cone((31, 81, 81)), (10, 45, 50)
    blur = SplitBlur(*split(psf, core_radii(psf)), shape, np.float32)
    rng = np.random.default_rng(0)
    scene = 1 + 300 * (rng.random(blur.scene_shape) < 0.01)
    margins = [((n - m) // 2,) * 2 for n, m in zip(psf.shape, blur.kernel_shape, strict=True)]
    expected = signal.fftconvolve(np.pad(scene, margins, constant_values=2), psf, "valid")
    blur.surround[...] = 2
    error = blur.apply(scene, adjoint=False) - expected
    assert error.std() < 0.03 * expected.std()
    assert abs(error.mean()) < 0.002 * expected.mean()


def test_split_blur_has_its_adjoint():
    psf, shape = scenes.cone((21, 61, 61)) * np.linspace(1, 2, 61), (6, 30, 37)
    blur = SplitBlur(*split(psf, (4, 8, 8)), shape, float)
    rng = np.random.default_rng(0)
    scene, pixels = rng.normal(size=blur.scene_shape), rng.normal(size=shape)
    assert np.vdot(blur.apply(scene, adjoint=False), pixels) == pytest.approx(
        np.vdot(scene, blur.apply(pixels, adjoint=True)), rel=1e-9
    )
