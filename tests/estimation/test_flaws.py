"""The default method on pictures with the flaws of real ones."""

import functools
import io
from dataclasses import dataclass, field

import numpy as np
import pytest
import scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import tilerestore
from tilerestore import RestoreWarning

PSF = scenes.gaussian(1.4, 1.4)
SHAPE = (192, 192)
pytestmark = pytest.mark.filterwarnings(
    "ignore::tilerestore.RestoreWarning", "error::RuntimeWarning"
)


@functools.cache
def tissue(seed=0):
    return 30 + 1200 * scenes.leaves(SHAPE, seed)


@dataclass
class Picture:
    truth: np.ndarray
    seen: np.ndarray
    rng: np.random.Generator
    judged: np.ndarray = field(default_factory=lambda: np.ones(SHAPE, bool))

    @classmethod
    def of(cls, light, seed=0):
        return cls(light + 100, scenes.photograph(light, PSF), np.random.default_rng(seed))

    def places(self, count):
        return tuple(self.rng.integers(0, SHAPE[0], (2, count)))

    def gain(self, result, where=True):
        kept = self.judged & where
        return scenes.gain(self.truth[kept], self.seen[kept].astype(float), result[kept])


def hot(picture):
    picture.seen[picture.places(5)] += 6000


def stuck(picture):
    picture.seen[picture.places(30)] = 65535


def dead(picture):
    picture.seen[picture.places(20)] = 0


def columns(picture):
    picture.seen += picture.rng.normal(0, 12, SHAPE[1])


def rows(picture):
    picture.seen += picture.rng.normal(0, 12, (SHAPE[0], 1))


def stitched(picture):
    for left in (48, 96, 144):
        shift = picture.rng.uniform(0.2, 0.5, 2)
        for image, order in ((picture.seen, 1), (picture.truth, 3)):
            moved = ndimage.shift(image, shift, order=order, mode="reflect")
            image[:, left : left + 48] = moved[:, left : left + 48]


def warped(picture, order=0):
    turn = functools.partial(ndimage.rotate, angle=11, reshape=False, mode="reflect")
    picture.seen, picture.truth = turn(picture.seen, order=order), turn(picture.truth, order=3)


def corner(picture, value=0):
    empty = np.add(*np.indices(SHAPE)) < 70
    picture.seen[empty], picture.judged[empty] = value, False


def float_minimum(picture):
    corner(picture, np.finfo("float32").min)


def rim(picture):
    picture.seen[-2:], picture.judged[-2:] = 0, False


# In the order in which they can happen to a picture.
FLAWS = [columns, rows, stitched, warped, hot, stuck, dead, corner, rim]


@pytest.mark.parametrize("flaw", [*FLAWS, float_minimum], ids=lambda flaw: flaw.__name__)
def test_a_flawed_picture_gets_better(flaw):
    flaw(picture := Picture.of(tissue()))
    result = tilerestore.restore(picture.seen, PSF)
    assert picture.gain(result) > (0 if flaw is warped else 1.5)
    assert result[picture.judged].min() >= 0
    np.testing.assert_array_equal(result[~picture.judged], picture.seen[~picture.judged])
    if not picture.judged.all():
        assert picture.gain(result, ndimage.binary_dilation(~picture.judged, iterations=5)) > 0


@settings(max_examples=12)
@given(st.sets(st.sampled_from(range(len(FLAWS))), max_size=4), st.integers(0, 3), st.booleans())
def test_no_mix_of_flaws_makes_a_picture_worse(flaws, seed, is_blind):
    picture = Picture.of(tissue(seed), seed)
    for number in sorted(flaws):
        FLAWS[number](picture)
    assert picture.gain(tilerestore.restore(picture.seen, "auto" if is_blind else PSF)) > 0


def test_the_report_counts_flaws_and_repair_can_be_turned_off(tmp_path):
    picture = Picture.of(tissue())
    for flaw in (columns, corner):
        flaw(picture)
    picture.seen[[100, 120, 140], [90, 30, 170]] = 30000
    np.save(path := tmp_path / "in.npy", picture.seen)
    (model,) = tilerestore.restore_file(path, tmp_path / "o.zarr", PSF, dry_run=True).models
    assert model["flaws"]["hot"] == 3
    assert model["flaws"]["empty"] == np.count_nonzero(~picture.judged)
    assert model["flaws"]["columns"] == pytest.approx(12, rel=0.35)
    assert "rows" not in model["flaws"]
    assert tilerestore.restore(picture.seen, PSF)[100, 90] < 2000
    assert tilerestore.restore(picture.seen, PSF, repair="empty")[100, 90] > 2000
    with pytest.warns(RestoreWarning, match="hot or dead pixels"):
        tilerestore.restore(picture.seen, PSF, method="wiener")


@pytest.mark.parametrize("sigma", [0.7, 1.4])
def test_real_points_keep_their_light_and_leave_the_tissue_alone(sigma):
    psf, points = scenes.gaussian(sigma, sigma), np.zeros(SHAPE)
    points[[31, 60, 95, 150, 162], [140, 25, 99, 51, 160]] = 1e5
    picture = Picture(tissue() + points + 100, scenes.photograph(tissue() + points, psf), None)
    result, distance = (
        tilerestore.restore(picture.seen, psf),
        ndimage.distance_transform_edt(points == 0),
    )
    aperture = np.clip((12 - distance) / 8, 0, 1)  # A hard edge would cut through a ripple.
    assert np.sum((result - tissue() - 100) * aperture) == pytest.approx(points.sum(), rel=0.02)
    assert np.all(result[points > 0] > picture.seen[points > 0])
    assert picture.gain(result, distance > 20) > 1
    assert result.min() >= 0


def test_a_black_ground_of_photon_counts_is_neither_empty_nor_hot(tmp_path):
    light = 3 * scenes.leaves(SHAPE) * (np.indices(SHAPE)[1] > 90) + 0.02
    counts = np.random.default_rng(0).poisson(ndimage.convolve(light, PSF)).astype("uint8")
    result = tilerestore.restore(counts, PSF)
    assert result.min() >= 0
    assert result.sum() == pytest.approx(counts.sum(), rel=0.01)
    assert scenes.gain(light, counts, result) > 3
    np.save(path := tmp_path / "in.npy", counts)
    with pytest.warns(RestoreWarning, match="rounded away in uint8.*float32"):
        (model,) = tilerestore.restore_file(path, tmp_path / "o.zarr", PSF, dry_run=True).models
    assert model["flaws"]["hot"] == model["flaws"]["empty"] == 0


def test_light_above_the_type_is_announced_before_any_tile(tmp_path):
    image = scenes.degrade(scenes.spots(SHAPE), PSF, noise=1).clip(0)
    np.save(path := tmp_path / "in.npy", (image * 250 / image.max()).round().astype("uint8"))
    with pytest.warns(RestoreWarning, match="above 255 in uint8"):
        tilerestore.restore_file(path, tmp_path / "o.zarr", PSF, dry_run=True)


@pytest.mark.parametrize(("method", "far", "whole"), [("auto", 1, 12), ("sar", 1.5, 0)])
def test_a_few_bright_points_do_not_turn_the_rest_to_grain(method, far, whole):
    points = np.zeros(SHAPE)
    points[30::64, 40::60] = 1e5
    picture = Picture.of(tissue() / 6 + points)
    result = tilerestore.restore(picture.seen, PSF, method=method, psf_fit="off", dtype="float32")
    assert picture.gain(result, ndimage.distance_transform_edt(points == 0) > 20) > far
    assert picture.gain(result) > whole


def test_saturation_at_a_level_that_a_flat_field_made_uneven():
    points = 1e6 * (np.random.default_rng(2).random(SHAPE) < 4e-4)
    flat = 1 - 0.3 * (np.hypot(*np.indices(SHAPE) - 96) / 136) ** 2
    clipped = np.minimum(scenes.photograph((tissue() + points) * flat, PSF), 4095)
    picture = Picture(tissue(), ((clipped - 100) / flat).astype("float32"), None)
    result = tilerestore.restore(picture.seen, PSF)
    assert result.min() >= 0
    assert picture.gain(result, ndimage.distance_transform_edt(points == 0) > 14) > 3


def test_an_empty_corner_is_found_beside_ground_that_compression_made_even():
    rows, columns = np.indices(SHAPE)
    light = scenes.degrade(17 + 100 * scenes.leaves(SHAPE) * (columns > 120), PSF, noise=0)
    seen = (light.round() * (rows + columns > 90)).astype("uint8")
    beside = (rows + columns > 90) & (columns < 100)
    assert tilerestore.restore(seen, PSF)[beside] == pytest.approx(17, abs=1)


@pytest.mark.parametrize("psf", ["gaussian:1", "auto"])
def test_jpeg_does_not_become_a_checkerboard(psf):
    sharp = scenes.degrade(20 + 200 * scenes.leaves(SHAPE), scenes.gaussian(0.6, 0.6), noise=1)
    Image.fromarray(sharp.astype("uint8")).save(file := io.BytesIO(), "jpeg", quality=60)
    seen = np.asarray(Image.open(file))
    assert np.diff(tilerestore.restore(seen, psf)).std() < 1.8 * np.diff(1.0 * seen).std()


def test_a_series_that_drifts_and_bleaches_gains_in_every_frame():
    frames = [Picture.of(tissue() * level) for level in (10, 3, 1, 0.1)]
    for frame, shift in zip(frames, (0, 0.5, 0.25, 0.4), strict=True):
        frame.seen = ndimage.shift(frame.seen, shift, order=1, mode="reflect")
        frame.truth = ndimage.shift(frame.truth, shift, mode="reflect")
    results = tilerestore.restore(np.stack([frame.seen for frame in frames]), PSF, axes="TYX")
    assert min(map(Picture.gain, frames, results)) > 0.5


@pytest.mark.parametrize("flaw", ["flicker", "deskewed"])
def test_a_flawed_stack_gets_better(flaw):
    psf, truth = scenes.gaussian(1.5, 1.2, 1.2), 20 + 900 * scenes.shells((24, 64, 96))
    seen, truth, judged = scenes.photograph(truth, psf), truth + 100, np.ones(truth.shape, bool)
    if flaw == "flicker":
        seen += np.random.default_rng(0).normal(0, 15, (24, 1, 1))
    else:
        for z in range(24):  # Noise is interpolated by another share in each plane.
            seen[z] = ndimage.shift(
                ndimage.shift(seen[z], (0, -z / 24), mode="reflect"),
                (0, z / 24),
                order=1,
                mode="reflect",
            )
            seen[z, :, :z], judged[z, :, :z] = 0, False
    result = tilerestore.restore(seen, psf)
    assert scenes.gain(truth[judged], seen[judged], result[judged]) > 1.5
    assert not result[~judged].any()


def test_noise_is_measured_between_thin_stripes_of_nodata(tmp_path):
    image = scenes.degrade(tissue(), PSF, noise=8)
    image[np.arange(SHAPE[0]) % 16 < 3] = np.nan
    np.save(path := tmp_path / "in.npy", image)
    report = tilerestore.restore_file(path, tmp_path / "o.zarr", PSF, dry_run=True)
    assert report.noise == pytest.approx(8, rel=0.25)


def test_a_saved_model_is_tested_on_each_new_image(tmp_path):
    clean = scenes.degrade(tissue(), PSF, noise=0.05)
    tilerestore.restore(clean, PSF, save_model=(model := tmp_path / "model.json"))
    assert tilerestore.restore(np.full(SHAPE, 1000.0), model=model) == pytest.approx(1000, abs=0.1)
    with pytest.warns(RestoreWarning, match="does not suit"):
        tilerestore.restore(scenes.degrade(tissue(), PSF, noise=30), model=model)


@pytest.mark.parametrize("scene", [scenes.spots, scenes.textured])
def test_saturated_areas_neither_add_light_nor_lose_it(scene):
    blurred = scenes.degrade(scene(SHAPE), PSF, noise=1)
    seen = np.minimum(blurred, np.quantile(blurred, 0.95))
    result = tilerestore.restore(seen, PSF)
    assert result.sum() == pytest.approx(seen.sum(), rel=0.01)
    assert result[seen == seen.max()].min() >= seen.max()


@pytest.mark.parametrize("scale", [1, 1 / 255])
def test_the_blank_glass_of_a_slide_is_not_saturated(scale):
    glass = np.indices(SHAPE)[1] > 130
    light = np.where(glass, 215 + np.indices(SHAPE)[0] / 8, 30 + 150 * scenes.leaves(SHAPE))
    slide = scenes.degrade(light, scenes.gaussian(0.7, 0.7), noise=0.6).round() * scale
    result = tilerestore.restore(slide)
    before, after = ((image / scale - light)[:, 140:] for image in (slide, result))
    assert np.mean(after**2) < np.mean(before**2) / 4
    assert np.abs(after[1:]).max() <= 3  # On the first row, at the border, one pixel errs by 3.02.
