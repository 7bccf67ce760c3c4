import gc
import weakref

import numpy as np
import pytest
import scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft

from tilerestore.core.planes import Sample
from tilerestore.estimation.periodogram import blur_through_taper, laplacians, taper
from tilerestore.estimation.spectrum import compare_spectra, fit_scene

PSF = scenes.gaussian(1.2, 1.2)


def power_law(shape, first_weight):
    first, *others = laplacians(shape)
    return 200 * (first_weight * first + sum(others) + 1e-3) ** -1.3


@pytest.mark.parametrize(("shape", "weight"), [((512, 512), 1), ((48, 128, 128), 0.2)])
def test_a_known_spectrum_is_recovered(shape, weight):
    white = np.random.default_rng(0).normal(size=shape)
    truth = fft.irfftn(fft.rfftn(white) * np.sqrt(power_law(shape, weight)), shape)
    psf = scenes.gaussian(*[1.0] * len(shape))
    scene = fit_scene(Sample.of(scenes.degrade(truth, psf, 1)), psf)
    grid = (32,) * len(shape)
    seen = (sum(laplacians(grid)) > 0.2) & (sum(laplacians(grid)) < 2.5)
    assert scene.power(grid)[seen] == pytest.approx(power_law(grid, weight)[seen], rel=0.15)
    assert scene.noise.sigma == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("shape", [(8, 10), (2, 3)])
def test_the_blur_is_seen_as_a_periodogram_of_blurred_white_noise_sees_it(shape):
    psf, expected = scenes.LOPSIDED, 0
    for y, x in np.ndindex(shape[0] + 2, shape[1] + 4):
        response = np.zeros((shape[0] + 4, shape[1] + 8))
        response[y : y + 3, x : x + 5] = psf
        expected += np.abs(fft.rfft2(response[2:-2, 4:-4] * taper(shape))) ** 2
    assert blur_through_taper(psf, shape) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("factor", "offset"), [(1e-20, 0), (1e20, 0), (1, -3e4)])
def test_the_fit_scales_with_the_image(factor, offset):
    image = scenes.degrade(scenes.textured((128, 128)), PSF)
    plain, scaled = (fit_scene(Sample.of(a), PSF) for a in (image, image * factor + offset))
    assert scaled.noise.sigma / factor == pytest.approx(plain.noise.sigma, rel=1e-3)
    assert scaled.power((16, 16)) / factor**2 == pytest.approx(plain.power((16, 16)), rel=1e-2)


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    shape=st.lists(st.sampled_from([1, 2, 3, 7, 16, 33, 70]), min_size=2, max_size=3),
    sigma=st.sampled_from([0.1, 0.6, 3]),
    kind=st.sampled_from(["noise", "ramp", "point", "binary", "constant"]),
    holes=st.sampled_from([0, 0.05, 0.9]),
)
@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
def test_any_image_gets_a_finite_positive_model(shape, sigma, kind, holes):
    rng = np.random.default_rng(0)
    index = np.arange(np.prod(shape)).reshape(shape)
    image = {
        "noise": rng.normal(size=shape),
        "ramp": index,
        "point": index == index.size // 2,
        "binary": rng.random(shape) < 0.5,
        "constant": np.ones(shape),
    }[kind].astype("float32")
    valid = (rng.random(shape) >= holes) | (index == 0)
    sample = Sample.of(image, None if valid.all() else valid)
    psf = scenes.gaussian(*[sigma] * len(shape))
    scene, grid = fit_scene(sample, psf), (6,) * len(shape)
    for values in (scene.power(grid), scene.noise.power(grid), scene.noise.variance_at(image)):
        assert np.all(np.isfinite(values) & (values > 0))
    assert np.isfinite(compare_spectra(sample, psf).fitted).all()


def test_a_fit_is_remembered_only_while_its_sample_lives():
    sample = Sample.of(scenes.degrade(scenes.textured((64, 64)), PSF))
    scene = weakref.ref(fit_scene(sample, PSF))
    assert fit_scene(sample, PSF.copy()) is scene()
    assert fit_scene(sample, PSF, 2.0) is not scene()
    del sample
    gc.collect()
    assert scene() is None


def test_the_fitted_curve_follows_the_measured_one():
    curves = compare_spectra(Sample.of(scenes.degrade(scenes.textured((400, 400)), PSF)), PSF)
    inner = (curves.frequency > 0.04) & (curves.frequency < 0.65)
    assert curves.fitted[inner] == pytest.approx(curves.measured[inner], rel=0.3)
    assert curves.noise == pytest.approx(16, rel=0.05)
    assert np.all(np.diff(curves.frequency) > 0)
