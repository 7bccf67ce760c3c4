"""The transfer function and the finite kernels, against direct convolution."""

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage, signal

from tilerestore.core.planes import Sample
from tilerestore.estimation.noise import Noise
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.methods.linear.design import WienerResponse, design_kernel, find_reach, reach_cap
from tilerestore.methods.linear.finite import FiniteFilter
from tilerestore.methods.linear.markov import MarkovScene
from tilerestore.methods.linear.restorer import Linear
from tilerestore.methods.linear.separable import SeparableFilter
from tilerestore.operators.blur import transfer
from tilerestore.operators.circulant import mean_power

MODEL = MarkovScene(Noise(1.0), 0.0, 900.0, 0.9)


@st.composite
def sizes(draw, ndims=(2, 3), longest=12):
    ndim = draw(st.sampled_from(ndims))
    shape = draw(st.tuples(*[st.integers(1, longest)] * ndim))
    return shape, draw(st.tuples(*[st.sampled_from([1, 3, 5, 9])] * ndim))


@given(sizes())
def test_transfer_folds_a_psf_larger_than_the_grid(size):
    rng = np.random.default_rng(0)
    x, psf = rng.random(size[0]), rng.random(size[1])
    wrapped = np.pad(x, [(n // 2, n // 2) for n in psf.shape], "wrap")
    blurred = fft.irfftn(fft.rfftn(x) * transfer(psf, x.shape), x.shape)
    assert np.allclose(blurred, signal.convolve(wrapped, psf, "valid", "direct"))
    assert np.isclose(mean_power(abs(fft.rfftn(x)) ** 2, x.shape), np.sum(x**2))


@pytest.mark.parametrize("shape", [(3, 5), (700, 530), (9, 140, 21)])
@pytest.mark.parametrize(("dtype", "working"), [("u2", "f4"), (">i2", "f4"), ("f8", "f8")])
def test_overlap_save_is_convolution(shape, dtype, working):
    rng = np.random.default_rng(0)
    kernel, pixels = rng.normal(size=(3, 5, 7)[: len(shape)]), rng.integers(0, 99, shape)
    result = FiniteFilter(kernel).apply(pixels.astype(dtype))
    assert result.dtype == working
    assert np.allclose(result, signal.fftconvolve(pixels, kernel, "valid"), atol=2e-3)


@given(sizes([2], 600), st.integers(1, 3), st.integers(0, 20))
def test_the_separable_filter_is_convolution(size, rank, wider):
    rng, size = np.random.default_rng(0), (size[0], np.add(size[1], (0, 2 * wider)))
    columns, rows = (rng.normal(size=(rank, n)) for n in size[1])
    pixels = rng.random(np.add(*size) - 1)
    expected = signal.fftconvolve(pixels, columns.T @ rows, "valid")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tilerestore.methods.linear.separable.BLOCK", (64, 192))
        assert np.allclose(SeparableFilter(columns, rows).apply(pixels), expected)


@pytest.mark.parametrize(
    "psf",
    [scenes.gaussian(2, 2), scenes.LOPSIDED, np.ones((1, 9)) / 9, scenes.gaussian(2, 1, 1)],
    ids=["gaussian", "lopsided", "motion", "stack"],
)
def test_the_finite_kernel_keeps_the_mean_and_costs_no_accuracy(psf):
    response = WienerResponse(MODEL, psf)
    kernel = design_kernel(response, find_reach(response))
    spectra, ideal = response.on((600, 600) if psf.ndim == 2 else (64, 64, 64))
    assert kernel.sum() == pytest.approx(1)
    assert spectra.error(transfer(kernel, spectra.shape)) < 1.01 * spectra.error(ideal)


def test_the_reach_follows_the_tail_of_each_axis():
    across, along = find_reach(WienerResponse(MODEL, np.ones((1, 15)) / 15))
    assert along > 45
    assert across < along / 4
    assert max(find_reach(WienerResponse(MODEL, scenes.gaussian(1, 1)))) < along / 2


@given(st.integers(0, 999))
def test_the_search_for_a_reach_ends_within_the_cap(seed):
    rng = np.random.default_rng(seed)
    psf = rng.random(2 * rng.integers(0, 6, 2) + 1) ** 8
    response = WienerResponse(MODEL, psf / psf.sum(), 10 ** rng.uniform(-1, 2))
    assert np.all(np.less_equal(find_reach(response), reach_cap(psf)))


@pytest.mark.parametrize("psf", [scenes.gaussian(1.5, 1.5), scenes.gaussian(1, 2)])
def test_a_large_plane_gets_a_separable_kernel_that_is_as_good(psf):
    truth = scenes.textured((256, 256))
    image = ndimage.convolve(truth, psf) + np.random.default_rng(0).normal(0, 6, truth.shape)
    sample = Sample.of(image)
    response = WienerResponse(fit_scene(sample, psf), psf)
    quick = Linear.of(response, None, Sample(sample.patches, (9000, 9000)))
    assert quick.rank is not None
    assert quick.filter.kernel.sum() == pytest.approx(1)
    gains = [scenes.gain(truth, image, r.apply(image)) for r in (quick, Linear.of(response))]
    assert gains[0] > gains[1] - 0.1


def test_a_kernel_that_is_cut_far_too_short_still_helps():
    disc = np.hypot(*np.ogrid[-12:13, -12:13]) <= 12
    response = WienerResponse(MarkovScene(Noise(1.0), 0.0, 1e6, 0.99), disc / disc.sum())
    spectra, _ = response.on((256, 256))
    cut = transfer(design_kernel(response, (30, 30)), spectra.shape)
    assert spectra.error(cut) < 0.8 * spectra.error(1.0)
