import dataclasses
import itertools

import numpy as np
import pytest
import scenes
from scipy import ndimage, signal

from tilerestore.core.planes import Patch, Sample
from tilerestore.core.report import model_rows
from tilerestore.errors import RestoreWarning
from tilerestore.methods.richardson_lucy.method import fit
from tilerestore.methods.richardson_lucy.steps import (
    Iteration,
    LightLevels,
    schedule,
    smooth,
    widen,
)

PSF = scenes.gaussian(2, 2)
PLAIN = LightLevels(background=0, lowest=0, mean=100, shift=1e-9, dark_sigma=1, saturation=np.inf)


def photographed(truth, offset=0, read_noise=2):
    rng = np.random.default_rng(1)
    counts = rng.poisson(ndimage.convolve(truth, PSF))
    return rng.normal(counts + offset, read_noise).astype("float32")


def restore(image, psf=PSF, **options):
    return fit(Sample.of(image), psf, **options).apply(image)


def test_plain_steps_are_those_of_the_dense_matrix():
    shape, psf = (7, 8), scenes.gaussian(1, 1)[3:6, 3:6] * [[1], [2], [3]]
    psf /= psf.sum()
    units = np.eye(9 * 10).reshape(-1, 9, 10)
    matrix = np.array([signal.convolve(unit, psf, "valid").ravel() for unit in units]).T
    pixels = np.random.default_rng(0).uniform(80, 120, shape)
    scene = np.ones(len(units))
    for _ in range(6):
        scene *= matrix.T @ (pixels.ravel() / (matrix @ scene)) / matrix.sum(0)
    run = Iteration(Patch(pixels), psf, (0, 0), PLAIN)
    run.schedule = iter([(0.0, 1.0)] * 5)
    np.testing.assert_allclose(run.advance(5).finish(), scene.reshape(9, 10)[1:-1, 1:-1], rtol=1e-6)


def test_eleven_accelerated_steps_go_as_far_as_forty_plain_ones():
    truth = scenes.spots((80, 80))
    patch = Patch(ndimage.convolve(truth, PSF))
    quick, plain = (Iteration(patch, PSF, (0, 0), PLAIN) for _ in range(2))
    plain.schedule = iter([(0.0, 1.0)] * 40)
    gains = [
        scenes.gain(truth, patch.pixels, run.finish())
        for run in (quick.advance(11), plain.advance(40))
    ]
    assert gains[0] > gains[1]


def test_the_sieve_folds_into_the_psf():
    values, sieve = np.random.default_rng(0).random((12, 14)), (0.1, 0.2)
    np.testing.assert_allclose(
        signal.convolve(smooth(values, sieve), scenes.LOPSIDED, "valid"),
        signal.convolve(values, widen(scenes.LOPSIDED, sieve), "valid"),
    )


@pytest.mark.parametrize("brightness", [0.1, 3])
def test_the_count_is_nearly_the_best(brightness):
    truth = brightness * scenes.spots((200, 200))
    observed = photographed(truth)
    model = fit(Sample.of(observed), PSF)

    def gain(factor):
        other = dataclasses.replace(model, iterations=round(factor * model.iterations))
        return scenes.gain(truth, observed, other.apply(observed))

    assert gain(1) > max(gain(0.5), gain(0.7), gain(1.4), gain(2)) - 0.7


def test_a_camera_offset_is_found_and_kept():
    truth = scenes.spots((150, 150), density=0.001)
    observed = photographed(truth, offset=500)
    model = fit(Sample.of(observed), PSF)
    restored = model.apply(observed)
    assert model.describe()["background"] == pytest.approx(505, abs=2)
    assert (restored - 500).sum() == pytest.approx((observed - 500).sum(), rel=0.02)
    without = restore(observed, background=0.0)
    assert scenes.gain(truth + 500, without, restored) > 2


def test_zeros_and_negative_pixels_give_a_positive_result_of_the_same_sum():
    truth = scenes.spots((150, 150)) - 5
    observed = photographed(truth.clip(0), read_noise=5)
    observed[:30, :30] = 0
    restored = restore(observed)
    assert observed.min() < 0 <= restored.min()
    assert restored.sum() == pytest.approx(observed.sum(), rel=0.01)


def test_signed_pictures_stay_signed():
    truth = scenes.textured((80, 80)) - 600
    observed = scenes.degrade(truth, PSF)
    assert scenes.gain(truth, observed, restore(observed)) > 2


def test_a_dark_area_that_the_sample_missed_is_not_lifted_to_the_background():
    observed = photographed(scenes.spots((100, 100)), offset=500)
    model = fit(Sample.of(observed), PSF)
    observed[:, 60:] = 0
    assert model.apply(observed)[:, 66:].max() < 10


def test_a_psf_with_negative_lobes_is_reported():
    psf = np.array([[-0.1, 0.3, 0.6, 0.3, -0.1]])
    with pytest.warns(RestoreWarning, match="negative values come to 20%"):
        restore(scenes.degrade(scenes.textured((40, 40)), psf), psf)


def test_a_count_that_stops_at_its_cap_is_reported():
    psf, truth = scenes.gaussian(3, 3), 1000 * scenes.spots((90, 90))
    sample = Sample.of(scenes.degrade(truth, psf, noise=0.01))
    rows = model_rows([fit(sample, psf).describe() | {"psf": "gaussian:3"}])
    assert "cap of 120" in rows[-1][1]
    assert not fit(sample, psf, iterations=120).describe()["remarks"]


@pytest.mark.parametrize("shape", [(20, 70), (20, 30), (4, 9, 30)], ids=["rows", "fft", "stack"])
def test_compiled_steps_are_those_of_numpy_with_holes_and_saturation(shape):
    rng, psf = np.random.default_rng(0), scenes.gaussian(*[0.8] * len(shape))
    pixels, valid = rng.uniform(50, 150, shape), rng.random(shape) > 0.1
    light = dataclasses.replace(PLAIN, shift=10, saturation=140)
    run = Iteration(Patch(pixels, valid), psf, (0,) * len(shape), light)
    weight, change, scene = (array.copy() for array in run.scene)
    for momentum, length in itertools.islice(schedule(), 4):
        blurred = signal.convolve(scene, psf, "valid")
        ratio = valid * (pixels / 100 - blurred) / (blurred + 0.1)
        push = signal.correlate(np.where(pixels >= 140, ratio.clip(0), ratio), psf, "full")
        change = np.maximum(momentum * change + length * push * weight * scene, 1e-6 - scene / 2)
        scene = scene + change
    np.testing.assert_allclose(run.advance(4).scene.values, scene, rtol=1e-7)
