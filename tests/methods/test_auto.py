import functools
import json
import tracemalloc

import numpy as np
import pytest
import scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import tilerestore
from tilerestore.calibration.widths import fit_widths
from tilerestore.core.planes import Sample
from tilerestore.errors import InputError
from tilerestore.methods import stored
from tilerestore.methods.auto import method as auto
from tilerestore.methods.auto.grounded import lift
from tilerestore.methods.auto.mix import MIXABLE
from tilerestore.methods.registry import fitter
from tilerestore.psf.models import Psf

PSF = scenes.gaussian(1.4, 1.4)
BOTH = (("sar", 3.0), ("richardson-lucy", 1.0))


@functools.cache
def case(name, shape=(160, 160)):
    psf = scenes.gaussian(*[1.4] * len(shape))
    truth = getattr(scenes, name)(shape)
    photons = np.random.default_rng(0).poisson(ndimage.convolve(truth, psf))
    return truth, photons.astype("float32"), psf


@functools.cache
def fitted(name):
    return auto.fit(Sample.of(case(name)[1]), PSF)


@pytest.mark.parametrize(
    ("name", "shape"), [("textured", (160, 160)), ("spots", (160, 160)), ("spots", (32, 48, 48))]
)
def test_auto_is_level_with_the_best_single_method(name, shape):
    truth, image, psf = case(name, shape)
    sample = Sample.of(image)
    results = {m: fitter(m)(sample, psf).apply(image) for m in ("auto", *MIXABLE)}
    gains = {method: scenes.gain(truth, image, result) for method, result in results.items()}
    assert gains["auto"] > max(gains.values()) - 0.25
    assert results["auto"].sum() == pytest.approx(image.sum(), rel=0.01)


def test_sparse_and_textured_scenes_get_different_methods():
    assert fitted("spots").describe()["method"] == "richardson-lucy"
    assert fitted("textured").describe()["method"] == "sar"
    halves = np.hstack([case("spots")[1], case("spots")[1] + case("textured")[1]])
    assert auto.fit(Sample.of(halves), PSF).describe()["method"] == "sar+richardson-lucy"


def test_bright_spots_get_no_dark_rims():
    image = case("spots")[1]
    assert fitter("sar")(Sample.of(image), PSF).apply(image).min() < -20
    assert fitted("spots").apply(image).min() >= 0


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(-2, 0))
def test_lifting_to_the_floor_moves_light_and_makes_none(seed, floor):
    values = np.random.default_rng(seed).normal(2, 1.2, (30, 41))
    lifted = lift(values, np.full(values.shape, floor))
    assert lifted.min() >= floor
    assert lifted.sum() == pytest.approx(values.sum(), rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"strength": 1.5, "noise": 9.0}, {"iterations": 4}])
@pytest.mark.parametrize("name", ["textured", "spots"])
def test_the_stated_options_repeat_the_run(name, options):
    image = case(name)[1][:96, :96]
    story = auto.fit(Sample.of(image), PSF, **options).describe()
    assert all(method in story["reason"] for method in story["method"].split("+"))
    first = tilerestore.restore(image, PSF, **options)
    assert np.array_equal(tilerestore.restore(image, PSF, **story["repeat"]), first)


def test_a_mix_is_the_weighted_mean_and_survives_storage():
    image = case("spots")[1]
    sample = Sample.of(image)
    mix = auto.fit(sample, PSF, mix=BOTH)
    sar, lucy = (fitter(name)(sample, PSF).apply(image) for name, _ in BOTH)
    assert mix.apply(image) == pytest.approx(0.75 * sar + 0.25 * lucy, abs=1e-3)
    copy = stored.decode(json.loads(json.dumps(stored.encode(mix))))
    assert np.array_equal(copy.apply(image), mix.apply(image))
    assert json.dumps(copy.describe(), allow_nan=False) == json.dumps(mix.describe())


def test_a_mix_keeps_to_its_memory():
    mix = auto.fit(Sample.of(case("spots")[1]), PSF, mix=BOTH)
    image = np.tile(case("spots")[1], (4, 4))
    tracemalloc.start()
    mix.apply(image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= mix.memory(image.shape, image.shape, 4)


def test_strength_sharpens():
    image = case("textured")[1][:96, :96]
    results = [auto.fit(Sample.of(image), PSF, strength=s).apply(image) for s in (0.5, 1, 2)]
    assert np.all(np.diff([np.diff(result).std() for result in results]) > 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mix": (("sarr", 1),)}, "Did you mean 'sar'"),
        ({"mix": (("sar", 0),)}, "zero"),
        ({"mix": (("sar", 1), ("sar", 1))}, "twice"),
        ({"mix": (("sar", 1),), "iterations": 5}, "--iterations"),
    ],
)
def test_a_bad_mix_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        auto.fit(Sample.of(case("spots")[1]), PSF, **options)


@pytest.mark.parametrize("shape", [(1, 2), (2, 3), (9, 400), (1, 3000)])
def test_small_images_work(shape):
    image = scenes.degrade(scenes.textured(shape), PSF)
    result = auto.fit(Sample.of(image), PSF).apply(image)
    assert result.mean() == pytest.approx(image.mean(), rel=0.02)


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_the_result_does_not_depend_on_units(factor):
    image = case("spots")[1]
    scaled = auto.fit(Sample.of(image * factor), PSF).apply(image * factor) / factor
    assert scaled == pytest.approx(fitted("spots").apply(image), abs=1e-3 * float(image.max()))


def test_holes_are_neither_fitted_on_nor_spread():
    truth, image, _ = case("textured")
    valid = np.ones(image.shape, bool)
    valid[40:70, 50:100] = False
    holed = np.where(valid, image, np.nan)
    result = auto.fit(Sample.of(holed, valid), PSF).apply(holed, valid)
    whole = scenes.gain(truth, image, fitted("textured").apply(image))
    assert scenes.gain(truth[valid], image[valid], result[valid]) > whole - 0.3


def test_saturated_pixels_do_not_ring():
    truth = scenes.textured((160, 160))
    truth[[40, 80, 120], [50, 110, 60]] = 3e5
    image = np.minimum(scenes.degrade(truth, PSF), 4095)
    result = tilerestore.restore(image, PSF)
    around = ndimage.binary_dilation(image == 4095, iterations=12) & (image < 4095)
    assert (truth - result)[around].max() < 1.2 * (truth - image)[around].max()


def test_a_picture_that_is_constant_along_its_rows_is_blended_without_nan():
    line = np.full(256, 100.0)
    line[[20, 23, 40]] = 3000
    line[130:] += 500 + 300 * np.random.default_rng(0).random(126)
    bars = np.tile(ndimage.gaussian_filter1d(line, 1.4)[:, None], (1, 192)).astype("float32")
    assert np.isfinite(auto.fit(Sample.of(bars), PSF, iterations=5).apply(bars)).all()


def test_resampled_noise_is_not_amplified():
    truth = scenes.textured((256, 256))
    truth[:, :128] = 400
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 30, truth.shape), 0.7)
    image = (ndimage.convolve(truth, PSF) + grain).astype("float32")
    result = auto.fit(Sample.of(image), PSF).apply(image)
    assert result[:, :100].std() < image[:, :100].std()
    assert scenes.gain(truth, image, result) > 1


def test_a_true_psf_is_kept_on_a_scene_of_points():
    psf, rng = scenes.gaussian(2, 2), np.random.default_rng(0)
    points = 5 + 5000 * (rng.random((512, 512)) < 0.004)
    sample = Sample.of(rng.poisson(ndimage.convolve(1.0 * points, psf)).astype("float32"))
    assert fit_widths(sample, Psf(psf, "gaussian:2"), widen=False) is None
    assert fit_widths(sample, Psf(scenes.gaussian(2.8, 2.8), "gaussian:2.8"), widen=False)
