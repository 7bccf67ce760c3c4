"""The four linear methods: their own claims, and the contract that they share."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest
import scenes
from scipy import fft, ndimage, signal

from tilerestore.core.planes import ArrayPlane, Sample
from tilerestore.core.windows import cells, clip, shape_of, whole
from tilerestore.errors import InputError, RestoreWarning, collect_warnings
from tilerestore.estimation.noise import Noise
from tilerestore.methods import cls, geometric_mean, pseudoinverse, stored, wiener
from tilerestore.methods.linear.markov import MarkovScene
from tilerestore.methods.registry import fitter
from tilerestore.operators.blur import transfer

pytestmark = pytest.mark.filterwarnings("ignore::tilerestore.errors.RestoreWarning")

PSF = scenes.gaussian(1.5, 1.5)
TRUTH = scenes.textured((150, 131))
IMAGE = scenes.degrade(TRUTH, PSF)
IMAGE.flags.writeable = False
SAMPLE = Sample.of(IMAGE)
INTERIOR = np.s_[20:-20, 20:-20]
VARIANTS = [
    ("wiener", {}),
    ("wiener", {"prior": "markov"}),
    ("wiener", {"domain": "log", "nonnegative": True}),
    ("cls", {}),
    ("geometric-mean", {}),
    ("pseudoinverse", {}),
]
variants = pytest.mark.parametrize(("method", "options"), VARIANTS)


def restore(image, psf, method="wiener", **options):
    return fitter(method)(Sample.of(image), psf, **options).apply(image)


@variants
def test_a_stored_model_restores_well_in_any_tiling(method, options):
    restorer = fitter(method)(SAMPLE, PSF, **options)
    result = restorer.apply(IMAGE)
    assert result.dtype == np.float32
    assert scenes.gain(TRUTH, IMAGE, result) > 1
    assert result.mean() == pytest.approx(IMAGE.mean(), rel=0.02 if "domain" in options else 0.002)
    assert json.loads(json.dumps(restorer.describe()))["method"] == method
    decoded = stored.decode(json.loads(json.dumps(stored.encode(restorer))))
    for twin in (decoded, pickle.loads(pickle.dumps(restorer))):
        assert np.array_equal(twin.apply(IMAGE), result)
    for _, cell in cells(whole(IMAGE.shape), (149, 70)):
        tile = clip(cell, IMAGE.shape)
        assert np.allclose(restorer.restore(ArrayPlane(IMAGE), tile), result[tile], atol=0.02)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
@pytest.mark.parametrize(("method", "options"), VARIANTS[:5])
def test_the_result_scales_with_the_input(method, options, scale):
    image = IMAGE[:80, :80]
    scaled = restore(image * np.float32(scale), PSF, method, **options)
    assert np.allclose(scaled / scale, restore(image, PSF, method, **options), atol=0.05)


@pytest.mark.parametrize("shape", [(1, 2), (2, 3), (40, 1), (1, 5, 6), (3, 20, 17)])
@pytest.mark.parametrize("border", [None, "first-order"])
def test_a_plane_smaller_than_the_psf(shape, border):
    image = np.random.default_rng(0).normal(100, 4, shape)
    result = restore(image, scenes.gaussian(*[1.5] * len(shape)), border=border, noise=4.0)
    assert result.shape == shape
    assert abs(result - 100).max() < 30


@pytest.mark.parametrize("method", ["wiener", "cls", "geometric-mean"])
def test_a_stack_is_restored(method):
    truth, psf = scenes.textured((14, 48, 40)), scenes.gaussian(2, 1, 1)
    image = scenes.degrade(truth, psf)
    assert scenes.gain(truth, image, restore(image, psf, method)) > 1


@pytest.mark.parametrize("method", ["wiener", "cls", "geometric-mean", "pseudoinverse"])
def test_strength_sharpens(method):
    results = [fitter(method)(SAMPLE, PSF, strength=s).apply(IMAGE) for s in (0.5, 1, 2)]
    soft, usual, sharp = (ndimage.laplace(result).std() for result in results)
    assert 1.1 * soft < usual < sharp / 1.1


def markov_field(rho, shape):
    field = np.random.default_rng(0).normal(0, 100, shape)
    for axis in range(2):
        field = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], field, axis)
    return field


def test_the_markov_spectrum_is_that_of_its_covariance():
    power = MarkovScene(Noise(1.0), 0.0, 7.0, 0.8).power((128, 128))
    lags = np.arange(9)
    assert np.allclose(fft.irfftn(power)[:9, :9], 7 * 0.8 ** np.add.outer(lags, lags))


def test_the_markov_prior_finds_the_correlation_and_expects_the_measured_error():
    truth = markov_field(0.9, (384, 384))
    image = scenes.degrade(truth, PSF)
    fitted = wiener.fit(Sample.of(image), PSF, prior="markov")
    assert fitted.describe()["correlation"] == pytest.approx(0.9, abs=0.06)
    given = wiener.fit(Sample.of(image), PSF, correlation=0.9, noise=4.0)
    measured = np.mean((given.apply(image) - truth)[INTERIOR] ** 2)
    assert given.describe()["expected_error"] == pytest.approx(measured, rel=0.1)


@pytest.mark.parametrize(
    "options", [{"prior": "fitted", "correlation": 0.5}, {"prior": "marcov"}, {"domain": "lg"}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        wiener.fit(SAMPLE, PSF, **options)


def test_cls_leaves_a_residual_as_large_as_the_noise():
    residual = ndimage.convolve(cls.fit(SAMPLE, PSF).apply(IMAGE), PSF) - IMAGE
    assert residual[INTERIOR].std() == pytest.approx(4, rel=0.05)


def test_cls_solves_the_dense_normal_equations():
    restorer, tile = cls.fit(SAMPLE, PSF), IMAGE[:16, :15]
    units = np.eye(tile.size).reshape(-1, *tile.shape)
    blur = np.array([ndimage.convolve(unit, PSF, mode="wrap").ravel() for unit in units]).T
    rough = np.array([ndimage.laplace(unit, mode="wrap").ravel() for unit in units]).T
    normal = blur.T @ blur + restorer.describe()["gamma"] * rough.T @ rough
    periodic = ndimage.convolve(tile, PSF, mode="wrap")
    dense = np.linalg.solve(normal, blur.T @ periodic.ravel()).reshape(tile.shape)
    result = restorer.apply(np.tile(periodic, (7, 7)))[48:64, 45:60]
    assert (result - dense).std() < 0.05 * (periodic - dense).std()


def test_the_geometric_mean_spans_wiener_equalisation_and_the_inverse():
    def response(alpha):
        return geometric_mean.fit(SAMPLE, PSF, alpha=alpha).response.on((32, 32))

    assert np.allclose(response(0)[1], wiener.fit(SAMPLE, PSF).response.on((32, 32))[1])
    spectra, equaliser = response(0.5)
    alive = abs(spectra.blur) > 1e-5
    alive[0, 0] = False
    assert np.allclose((abs(equaliser) ** 2 * spectra.observed)[alive], spectra.scene[alive])
    with pytest.warns(RestoreWarning, match="swamp"):
        assert np.allclose((response(1)[1] * transfer(PSF, (32, 32)))[alive], 1)


@pytest.mark.parametrize("background", [0, 50])
@pytest.mark.parametrize(
    "psf", [np.ones((5, 5)) / 25, scenes.gaussian(1, 1), scenes.LOPSIDED, np.ones((3, 3, 1)) / 9]
)
def test_the_pseudoinverse_is_exact_on_a_plain_background(psf, background):
    truth = np.pad(scenes.textured((20, 30, 10)[: psf.ndim]), 10, constant_values=background)
    with collect_warnings() as messages:
        restored = restore(ndimage.convolve(truth, psf), psf, "pseudoinverse")
    assert messages == []
    assert abs(restored - truth).max() < 1e-3


def test_the_pseudoinverse_is_the_dense_least_squares_solution():
    scene = np.random.default_rng(0).random((8, 7))
    units = np.eye(scene.size).reshape(-1, *scene.shape)
    blur = np.array([signal.convolve(unit, scenes.LOPSIDED).ravel() for unit in units]).T
    image = (blur @ scene.ravel()).reshape(10, 11)
    dense = (np.linalg.pinv(blur) @ image.ravel()).reshape(scene.shape)
    assert np.allclose(restore(image, scenes.LOPSIDED, "pseudoinverse")[1:-1, 2:-2], dense)


def test_a_noisy_image_in_a_blank_frame_is_not_taken_for_noise_free():
    truth, psf = np.pad(TRUTH, 30), scenes.gaussian(1, 1)
    image = scenes.degrade(truth, psf) * (ndimage.maximum_filter(truth, 9) > 0)
    assert scenes.gain(truth, image, restore(image, psf, "pseudoinverse")) > 0


@pytest.mark.parametrize("options", [{}, {"cutoff": 1e-4}])
def test_the_pseudoinverse_warns_of_noise(options):
    with pytest.warns(RestoreWarning, match="swamp"):
        pseudoinverse.fit(SAMPLE, PSF, **options)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "f2", "f4", "f8"])
def test_the_pseudoinverse_of_delta_returns_the_input(dtype):
    image = (IMAGE / 5).astype(dtype)
    assert np.array_equal(restore(image, np.ones((1, 1)), "pseudoinverse"), image)


def test_nonnegative_brings_sparse_light_nearer_to_the_truth():
    truth = scenes.spots((128, 128))
    image = scenes.degrade(truth, PSF, 1)
    free, bounded = (restore(image, PSF, nonnegative=flag) for flag in (False, True))
    assert free.min() < 0 == bounded.min()
    assert scenes.gain(truth, free, bounded) > 0.1


def test_the_log_domain_suits_noise_that_multiplies():
    truth, psf = np.exp(ndimage.gaussian_filter(TRUTH, 2) / 200), scenes.gaussian(1, 1)
    image = ndimage.convolve(truth, psf) * np.random.default_rng(0).lognormal(0, 0.1, truth.shape)
    linear, log = (restore(image, psf, domain=domain) / truth - 1 for domain in ("linear", "log"))
    assert log.std() < 0.95 * linear.std()


def test_the_log_domain_takes_zeros_and_negative_pixels():
    truth = scenes.spots((128, 128)) - 5
    image = scenes.degrade(truth, PSF, 1).round()
    assert scenes.gain(truth, image, restore(image, PSF, domain="log")) > 0


@pytest.mark.parametrize(
    ("shape", "psf", "options"),
    [
        ((1100, 200), PSF, {}),
        ((300, 300), scenes.LOPSIDED, {"domain": "log"}),
        ((500, 500), PSF, {"border": "first-order"}),
        ((20, 60, 60), scenes.gaussian(1.5, 1, 1), {}),
    ],
)
def test_the_memory_estimate_holds(shape, psf, options):
    image = np.minimum(scenes.degrade(scenes.textured(shape), psf), 800)
    valid = np.ones(shape, bool)
    valid[..., :9, :9] = valid[..., -1, -1] = False
    restorer = wiener.fit(Sample.of(image[..., :200, :200]), psf, **options)

    class Copying(ArrayPlane):
        def read(self, window):
            patch = super().read(window)
            return patch._replace(pixels=patch.pixels.copy())

    window = whole(shape)
    tracemalloc.start()
    restorer.restore(Copying(image, valid), window)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= restorer.memory(shape_of(window), shape, 4) <= 4 * peak
