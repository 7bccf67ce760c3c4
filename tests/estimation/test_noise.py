import json

import imagecodecs
import numpy as np
import pytest
import scenes
from scipy import ndimage

from tilerestore.core.planes import Sample
from tilerestore.estimation.blockiness import block_step_variance
from tilerestore.estimation.noise import estimate
from tilerestore.estimation.periodogram import radii
from tilerestore.methods import stored

pytestmark = pytest.mark.filterwarnings("error")

SHAPE = (320, 320)
PSF = scenes.gaussian(1.5, 1.5)
TRUTH = scenes.textured(SHAPE)


def noise_of(image, psf=PSF, valid=None):
    return estimate(Sample.of(image, valid), psf, None).noise


@pytest.mark.parametrize(
    "psf",
    [np.ones((1, 1)), scenes.gaussian(0.45, 0.45), PSF, np.full((1, 9), 1 / 9), scenes.LOPSIDED],
    ids=["delta", "slight", "gaussian", "motion", "lopsided"],
)
def test_white_noise_is_found_under_any_blur(psf):
    noise = noise_of(scenes.degrade(TRUTH, psf, 6), psf)
    # Without any blur, the edges that cross every block of this scene add a little.
    assert noise.sigma == pytest.approx(6, rel=0.08 if psf.size > 1 else 0.2)
    assert noise.gain == 0
    assert np.all(noise.power((8, 10)) == np.full((8, 6), noise.variance))


@pytest.mark.parametrize("sigmas", [(1.5, 1.5), (2, 1.2, 1.2)])
def test_variance_follows_the_photons(sigmas):
    psf, rng = scenes.gaussian(*sigmas), np.random.default_rng(0)
    shape = SHAPE if psf.ndim == 2 else (24, 96, 96)
    ramp = np.linspace(0, 1, shape[-1]) ** 2
    photons = ndimage.convolve(scenes.textured(shape) * ramp / 3, psf)
    noise = noise_of(rng.normal(100 + 2.5 * rng.poisson(photons), 3), psf)
    levels = np.array([130.0, 300, 600])
    assert noise.gain == pytest.approx(2.5, rel=0.07)
    assert noise.offset == pytest.approx(100, abs=6)
    assert noise.variance_at(levels) == pytest.approx(9 + 2.5 * (levels - 100), rel=0.08)
    assert noise.variance == pytest.approx(9 + 2.5**2 * photons.mean(), rel=0.06)
    assert noise.variance_at(np.array(-1e6)) > 0


def test_blank_areas_and_holes_do_not_count():
    image = scenes.degrade(TRUTH, PSF)
    image[:, :150] = 0
    valid = np.random.default_rng(0).random(SHAPE) > 0.01
    valid[200:260, 200:260] = False
    assert noise_of(image).sigma == pytest.approx(4, rel=0.05)
    assert noise_of(np.where(valid, image, np.nan), valid=valid).sigma == pytest.approx(4, rel=0.08)


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_a_ceiling_is_found_and_left_out(dtype):
    image = scenes.degrade(5.2 * TRUTH, PSF, 10).astype(dtype)
    assert noise_of(image).saturation is None
    noise = noise_of(np.minimum(image, 4095))
    assert noise.saturation == 4095
    assert noise.sigma == pytest.approx(10, rel=0.15)


def test_a_plateau_without_noise_is_not_a_ceiling():
    square = np.pad(np.full((60, 60), 200.0), 30, constant_values=20)
    assert noise_of(ndimage.convolve(square, PSF)).saturation is None
    assert noise_of(np.minimum(scenes.degrade(20 * square, PSF), 900)).saturation == 900


def test_a_few_photons_are_not_a_ceiling():
    counts = np.random.default_rng(0).poisson(ndimage.convolve(TRUTH, PSF) / 2000).astype("uint8")
    noise = noise_of(counts)
    assert noise.saturation is None
    assert noise.variance == pytest.approx(counts.mean(), rel=0.06)


def test_a_ground_without_photons_is_not_blank():
    light = ndimage.convolve(scenes.spots((200, 200), density=0.0005) - 5, PSF) / 5
    noise = noise_of(np.random.default_rng(0).poisson(light).astype("float32"))
    assert noise.gain == pytest.approx(1, rel=0.3)
    assert not noise.colour


@pytest.mark.parametrize("scene", [scenes.textured, scenes.spots])
def test_an_image_without_noise_has_next_to_none(scene):
    image = ndimage.convolve(scene((200, 200)), PSF)
    noise = noise_of(image)
    assert noise.sigma < 1e-4 * np.ptp(image)
    assert not noise.colour


def test_resampled_noise_has_its_own_spectrum():
    kernel = np.full((2, 2), 0.25)
    grain = ndimage.convolve(np.random.default_rng(0).normal(0, 12, SHAPE), kernel)
    noise = noise_of(ndimage.convolve(TRUTH, PSF) + grain)
    expected = 144 * np.abs(np.fft.rfft2(kernel, (64, 64))) ** 2
    band = (radii((64, 64)) > 0.25) & (radii((64, 64)) < 0.4)
    assert noise.power((64, 64))[band].mean() == pytest.approx(expected[band].mean(), rel=0.2)
    copy = stored.decode(json.loads(json.dumps(stored.encode(noise))))
    assert np.array_equal(copy.power((3, 9, 8)), noise.power((3, 9, 8)))


def test_a_periodic_scene_is_not_noise():
    y, x = np.indices(SHAPE)
    lattice = 500 + 200 * (np.sin(y) + np.sin(0.9 * x))
    noise = noise_of(scenes.degrade(lattice, PSF))
    assert noise.sigma == pytest.approx(4, rel=0.1)


def test_jpeg_error_counts_as_noise():
    psf = scenes.gaussian(0.7, 0.7)
    clean = ndimage.convolve(TRUTH / 4, psf)
    original = np.random.default_rng(0).normal(clean, 2).round().astype("uint8")
    image = imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(original, level=75))
    assert noise_of(image[3:, 5:], psf).sigma == pytest.approx(np.std(image - clean), rel=0.3)
    assert block_step_variance(Sample.of(original)) == 0


@pytest.mark.parametrize("side", [8, 16])
@pytest.mark.parametrize("sigma", [0.5, 1, 2])
def test_a_chequered_scene_is_not_jpeg(side, sigma):
    board = np.kron(np.random.default_rng(0).uniform(30, 220, (20, 20)), np.ones((side, side)))
    image = scenes.degrade(board, scenes.gaussian(sigma, sigma), 1).round().astype("uint8")
    assert block_step_variance(Sample.of(image)) == 0


@pytest.mark.parametrize(
    ("psf", "most"), [(PSF, 1.1), (np.full((5, 5), 0.04), 1.1), (np.eye(7) / 7, 1.35)]
)
def test_noise_is_measured_between_stripes_of_nodata(psf, most):
    """Narrow blocks cannot resolve the zeros of motion, and then the estimate errs high."""
    y, x = np.indices(SHAPE)
    noise = noise_of(scenes.degrade(TRUTH, psf, 2), psf, valid=(y + 0.1 * x) % 33 > 4)
    assert 0.9 < noise.sigma / 2 < most


def test_a_given_sigma_stands():
    noise = estimate(Sample.of(scenes.degrade(TRUTH, PSF)), PSF, 9.0).noise
    assert noise.variance_at(np.array([0.0, 1e4])) == pytest.approx([81, 81])
