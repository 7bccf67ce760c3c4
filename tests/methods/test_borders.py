"""What is predicted past the border, in holes and under saturated plateaus."""

import dataclasses

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from tilerestore.core.planes import ArrayPlane, Sample
from tilerestore.core.windows import clip, contains, grow, whole, within
from tilerestore.errors import InputError
from tilerestore.estimation.noise import Noise
from tilerestore.methods import wiener
from tilerestore.methods.linear.border.choice import BORDERS, fit_border
from tilerestore.methods.linear.design import WienerResponse
from tilerestore.methods.linear.markov import MarkovScene
from tilerestore.methods.linear.restorer import Linear

MODEL = MarkovScene(Noise(4.0), 500.0, 900.0, 0.8)
SHAKE = np.eye(7) * [1, 2, 2, 1, 3, 1, 1] / 11


def dense_wiener(psf, shape, valid):
    """A draw from the model, and its estimate by Davarian's (6-5) with the matrices written out."""
    outer = np.add(shape, psf.shape) - 1
    points = np.indices(outer).reshape(len(shape), -1).T
    prior = MODEL.variance * MODEL.correlation ** abs(points[:, None] - points).sum(-1)
    units = np.eye(len(points)).reshape(-1, *outer)
    blur = np.array([signal.convolve(unit, psf, "valid")[valid] for unit in units]).T
    rng = np.random.default_rng(0)
    truth = np.linalg.cholesky(prior) @ rng.normal(size=len(points))
    seen = rng.normal(blur @ truth, MODEL.noise.sigma)
    covariance = blur @ prior @ blur.T + MODEL.noise.variance * np.eye(len(seen))
    estimate = prior @ blur.T @ np.linalg.solve(covariance, seen)
    image = np.full(shape, np.nan)
    image[valid] = seen + MODEL.mean
    inner = tuple(slice(m // 2, m // 2 + n) for m, n in zip(psf.shape, shape, strict=True))
    return image, *(x.reshape(outer)[inner] + MODEL.mean for x in (truth, estimate))


@pytest.mark.parametrize("holed", [False, True])
@pytest.mark.parametrize(
    ("psf", "shape"),
    [
        (scenes.gaussian(1, 1), (24, 21)),
        (scenes.LOPSIDED, (24, 21)),
        (SHAKE, (24, 21)),
        (scenes.LOPSIDED * np.reshape([0.2, 0.5, 0.3], (3, 1, 1)), (7, 9, 8)),
    ],
    ids=["gaussian", "lopsided", "shake", "stack"],
)
def test_the_filter_equals_the_dense_estimate_borders_included(psf, shape, holed):
    valid = np.ones(shape, bool)
    valid[..., 3:7, 2:5] = valid[..., -2, -3] = not holed
    image, truth, exact = dense_wiener(psf, shape, valid)
    restorer = Linear.of(WienerResponse(MODEL, psf), "optimal")
    gap = (restorer.apply(image, valid if holed else None) - exact)[valid]
    error = np.sqrt(np.mean((exact - truth)[valid] ** 2))
    assert np.sqrt(np.mean(gap**2)) < 0.1 * error
    assert abs(gap).max() < 0.6 * error


class Watched(ArrayPlane):
    reads: list

    def read(self, window):
        assert contains(whole(self.shape), window)
        self.reads.append(window)
        return super().read(window)


@pytest.fixture(scope="module", params=BORDERS)
def extended(request):
    """A plane of several cells with holes in it, a predictor, and all that this predicts."""
    image = scenes.degrade(scenes.textured((70, 1100)), scenes.LOPSIDED)
    image[30:40, 500:530] = image[:9, 1000:] = image[50, 40] = np.nan
    plane = Watched(image, np.isfinite(image))
    object.__setattr__(plane, "reads", [])
    border = fit_border(request.param, MODEL, scenes.LOPSIDED, (10, 10))
    frame = grow(whole(image.shape), (30, 30))
    return plane, border, frame, border.extend(plane, frame)


@given(st.integers(0, 69), st.integers(0, 1099), st.tuples(st.integers(0, 30), st.integers(0, 30)))
def test_any_window_gets_the_same_prediction(extended, y, x, margin):
    plane, border, frame, everything = extended
    for window in (grow(np.s_[y : y + 1, c : c + 1], margin) for c in (x, 490 + x % 50)):
        plane.reads.clear()
        assert np.allclose(border.extend(plane, window), everything[within(window, frame)], 0, 1e-3)
        allowed = clip(grow(window, border.context), plane.shape)
        assert all(contains(allowed, read) for read in plane.reads)


def test_measured_pixels_are_kept(extended):
    plane, _, frame, everything = extended
    assert np.isfinite(everything).all()
    inside = everything[within(whole(plane.shape), frame)]
    assert np.array_equal(inside[plane.valid], plane.pixels[plane.valid])


def test_each_order_follows_a_ramp_further():
    ramp = np.tile(np.arange(40.0) * 20, (30, 1))
    borders = (fit_border(name, MODEL, scenes.LOPSIDED) for name in BORDERS[:3])
    beyond = [border.extend(ArrayPlane(ramp), np.s_[5:6, 39:41])[0, 1] for border in borders]
    assert beyond[:2] == [MODEL.mean, 780]
    assert 790 < beyond[2] <= 800


def test_a_misspelt_border_is_refused():
    with pytest.raises(InputError, match="Did you mean 'optimal'"):
        fit_border("optimum", MODEL, scenes.LOPSIDED)


def test_extrapolation_is_chosen_only_for_a_mild_filter():
    assert fit_border(None, MODEL, scenes.gaussian(0.5, 0.5)).name == "zero-order"
    assert fit_border(None, MODEL, SHAKE).name == "optimal"


@pytest.mark.parametrize("border", BORDERS)
def test_nothing_wraps_to_the_other_side(border):
    image = scenes.degrade(scenes.textured((60, 500)), scenes.gaussian(1, 1))
    restorer = wiener.fit(Sample.of(image), scenes.gaussian(1, 1), border=border)
    changed = image.copy()
    changed[:, -10:] += 2000
    assert abs(restorer.apply(changed) - restorer.apply(image))[:, :20].max() < 0.01


Y, X = np.indices((120, 130))
MASKS = {
    "scattered": np.random.default_rng(0).random(Y.shape) > 0.01,
    "hole": np.hypot(Y - 70, X - 60) > 25,
    "collar": (Y + 0.3 * X > 70) & (X - 0.3 * Y > 10),
    "stripes": (Y + 0.1 * X) % 33 > 4,
}


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("psf", [scenes.gaussian(2, 2), SHAKE], ids=["gaussian", "shake"])
def test_pixels_beside_nodata_are_better_than_they_were(psf, mask):
    truth, valid = scenes.textured(Y.shape), MASKS[mask]
    image = scenes.degrade(truth, psf, 2)
    restored = wiener.fit(Sample.of(image), psf).apply(np.where(valid, image, np.nan), valid)
    for width in (1.5, 6):
        near = valid & (ndimage.distance_transform_edt(valid) <= width)
        assert scenes.gain(truth[near], image[near], restored[near]) > 0.5


@pytest.mark.parametrize("psf", [scenes.gaussian(2, 2), SHAKE], ids=["gaussian", "shake"])
def test_a_saturated_plateau_does_not_ring(psf):
    truth = np.where(MASKS["hole"], scenes.textured(Y.shape), 5000)
    image = np.minimum(scenes.degrade(truth, psf, 2), 1500)
    guarded = wiener.fit(Sample.of(image), psf)
    plain = dataclasses.replace(guarded, saturation=None).apply(image)
    restored, truth = guarded.apply(image), np.minimum(truth, 1500)
    near = ndimage.distance_transform_edt(image < 1500) < 15
    assert np.all(restored[image == 1500] == 1500)
    assert plain[near].min() < -500 < 0 < restored[near].min()
    assert scenes.gain(truth[near], image[near], restored[near]) > 0
    part = np.s_[40:100, 70:120]
    assert np.allclose(guarded.restore(ArrayPlane(image), part), restored[part], atol=0.1)
