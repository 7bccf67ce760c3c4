import functools
import json
import tracemalloc

import numpy as np
import pytest
import scenes
from scipy import ndimage
from tilerestore.methods.auto.choice import CANDIDATES, choose
from tilerestore.methods.auto.risk import LIGHTNESS, estimate_risk, trials_of

import tilerestore
from tilerestore.core.planes import Patch, Sample
from tilerestore.errors import InputError
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.methods import stored
from tilerestore.methods.auto import method as auto
from tilerestore.methods.registry import fitter
from tilerestore.operators.blur import transfer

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
    results = {m: fitter(m)(sample, psf).apply(image) for m in ("auto", *CANDIDATES)}
    gains = {method: scenes.gain(truth, image, result) for method, result in results.items()}
    assert gains["auto"] > max(gains.values()) - 0.25
    assert results["auto"].sum() == pytest.approx(image.sum(), rel=0.01)


def test_sparse_and_textured_scenes_get_different_methods():
    assert dict(fitted("spots").weights)["richardson-lucy"] >= 0.5
    assert dict(fitted("textured").weights)["sar"] >= 0.5


def test_a_slow_method_must_gain_more_on_a_large_image():
    image = case("textured")[1]
    huge = Sample(Sample.of(image).patches, (100_000, 100_000))
    assert auto.fit(huge, PSF).describe()["method"] == "sar"


@pytest.mark.parametrize(("name", "wanted"), [("textured", False), ("spots", True)])
def test_one_patch_decides_whether_the_slow_method_is_fitted(name, wanted):
    image = case(name, (192, 192))[1]
    patches = tuple(Patch(image[y : y + 96, x : x + 96]) for y in (0, 96) for x in (0, 96))
    choice = choose(Sample(patches, (50_000, 50_000)), PSF, None, ())
    assert ("richardson-lucy" in choice.fitted) == wanted


def test_the_estimated_risk_follows_the_true_error_within_its_band():
    truth = scenes.textured((256, 256))
    image = scenes.degrade(truth, PSF, 15)
    sample = Sample.of(image)
    filters = [fitter("wiener")(sample, PSF, strength=s) for s in (1, 0.3, 3)]
    risk = estimate_risk(trials_of(sample, PSF), PSF, fit_scene(sample, PSF), filters)
    scene = fit_scene(sample, PSF)
    passed = np.abs(transfer(PSF, truth.shape)) ** 2 * scene.power(truth.shape)
    band = np.sqrt(passed / (passed + LIGHTNESS * 15**2))
    spectra = [np.fft.rfft2(f.apply(image) - truth) for f in filters]
    errors = np.array([np.fft.irfft2(band * s)[8:-8, 8:-8].var() for s in spectra])
    assert risk.gain(np.eye(3)) == pytest.approx(-10 * np.log10(errors / errors[0]), rel=0.15)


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


def test_a_shallow_stack_keeps_its_total_intensity():
    psf = scenes.gaussian(3, 1, 1)
    truth = np.full((30, 40, 40), 20.0)
    truth[14] += scenes.textured((40, 40))
    image = scenes.degrade(truth, psf, 1)[8:21]
    mix = auto.fit(Sample.of(image), psf, mix=(("wiener", 1),))
    assert mix.parts[0].apply(image).sum() != pytest.approx(image.sum(), rel=0.01)
    assert mix.apply(image).sum() == pytest.approx(image.sum(), rel=0.01)
    assert mix.describe()["repeat"] == {"method": "auto", "mix": "wiener=1.0"}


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
def test_the_choice_does_not_depend_on_units(factor):
    scaled = auto.fit(Sample.of(case("spots")[1] * factor), PSF)
    assert scaled.weights == fitted("spots").weights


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
    result = auto.fit(Sample.of(image), PSF).apply(image)
    around = ndimage.binary_dilation(image == 4095, iterations=12) & (image < 4095)
    assert (truth - result)[around].max() < 1.2 * (truth - image)[around].max()


def test_resampled_noise_is_not_amplified():
    truth = scenes.textured((256, 256))
    truth[:, :128] = 400
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 30, truth.shape), 0.7)
    image = (ndimage.convolve(truth, PSF) + grain).astype("float32")
    result = auto.fit(Sample.of(image), PSF).apply(image)
    assert result[:, :100].std() < image[:, :100].std()
    assert scenes.gain(truth, image, result) > 1
