import tracemalloc

import numpy as np
import psf_targets as targets
import pytest
import scenes
from scipy import ndimage, special

from tilerestore.calibration import beads
from tilerestore.calibration.edge import psf_from_edge
from tilerestore.calibration.survey import Picture
from tilerestore.core.planes import Sample
from tilerestore.errors import InputError, RestoreWarning
from tilerestore.methods import wiener
from tilerestore.psf.measures import fwhm

BAR = 0.5
"""dB that a measured PSF may lose against the true one."""
RNG = np.random.default_rng(0)
Y, X = np.indices((128, 128)) - 64.0
NOT_TARGETS = {
    "noise": RNG.normal(100, 5, (128, 128)),
    "few photons": RNG.poisson(0.05, (128, 128)),
    "hot pixels": RNG.normal(100, 3, (128, 128)) + 900 * (RNG.random((128, 128)) < 0.001),
    "flat": np.full((128, 128), 7),
    "ramp": RNG.normal(Y + 3 * X, 2),
    "scene": scenes.textured((128, 128)),
    "fibres": ndimage.gaussian_filter(1.0 * (np.abs(scenes.textured((128, 128)) - 250) < 3), 1),
    "line": RNG.normal(100 * np.exp(-((X + 0.1 * Y) ** 2) / 8), 1),
    "disc": RNG.normal(100.0 * (np.hypot(Y, X) < 30), 1),
    "tiny": RNG.random((3, 4)),
    "empty": np.full((64, 64), np.nan),
}


def from_beads(pixels):
    return beads.psf_from_beads(targets.picture(pixels))


def from_edge(pixels):
    return psf_from_edge(targets.picture(pixels))


def restore(image, psf):
    return wiener.fit(Sample.of(image), psf).apply(image)


@pytest.mark.parametrize(
    ("function", "shape", "reach", "peak"),
    [
        (targets.gaussian(0.8, 0.8), (200, 200), (4, 4), 5000),
        (targets.gaussian(1.5, 2.5), (256, 256), (6, 10), 60),
        (targets.airy(4), (256, 256), (30, 30), 300),
        (targets.gaussian(2.5, 1.3, 1.3), (40, 96, 96), (10, 5, 5), 300),
    ],
)
def test_a_psf_from_beads_restores_as_well_as_the_true_one(function, shape, reach, peak):
    true = targets.sampled(function, *reach)
    found = from_beads(targets.beads(function, shape, 16, peak))
    assert fwhm(found.kernel) == pytest.approx(fwhm(true), rel=0.06)
    assert targets.loss(true, found.kernel, restore) < BAR


def test_only_whole_single_unsaturated_beads_are_averaged():
    function = targets.gaussian(1.6, 1.6)
    good = [(30.3 + 40 * i, 30.1 + 40.37 * j) for i in range(2) for j in range(4)]
    close, clump = [(120, 30), (120, 38)], [(120, 80), (121.5, 82.5)]
    light = targets.draw(function, (200, 200), [*good, *close, *clump, (2, 100), (170, 198)], 1000)
    light += targets.draw(function, (200, 200), [(160, 130)], 9000) + 0.5 * np.arange(200)
    pixels = np.minimum(targets.photograph(light), 4095)
    pixels[[38, 180], [40, 20]] = 3000
    found = from_beads(pixels)
    assert found.used == len(good)
    assert found.rejected == {
        "saturated": 1,
        "at the border": 2,
        "too close together": 2,
        "clumped or misshapen": 1,
    }
    true = targets.sampled(function, *(n // 2 for n in found.kernel.shape))
    assert np.abs(found.kernel - true).max() < 0.02 * true.max()


def test_a_lopsided_psf_is_not_flipped_or_made_round():
    def comet(y, x):
        return targets.gaussian(1.5, 1.5)(y, x) + 0.25 * targets.gaussian(2, 2)(y - 1, x - 3)

    def skew(line):
        x = np.arange(len(line)) - line @ np.arange(len(line))
        return line @ x**3 / (line @ x**2) ** 1.5

    psf = from_beads(targets.beads(comet, (200, 200), 10, 3000)).kernel
    true = targets.sampled(comet, 20, 20)
    for axis in (0, 1):
        assert skew(psf.sum(axis)) == pytest.approx(skew(true.sum(axis)), abs=0.08)


def test_a_glowing_plane_is_no_part_of_the_psf():
    function = targets.gaussian(2, 1.3, 1.3)
    light = targets.draw(function, (32, 64, 64), [(16.3, 20.2, 20.6), (15.6, 44, 41.5)], 2000)
    light[20:] += 30
    psf = from_beads(targets.photograph(light)).kernel
    assert psf.max() == pytest.approx(targets.sampled(function, 8, 5, 5).max(), rel=0.05)


@pytest.mark.parametrize("centre", [(20, 20), (14.5, 23.5)])
def test_one_noiseless_bead_at_full_scale_is_enough(centre):
    function = targets.gaussian(2, 2)
    pixels = np.round(targets.draw(function, (41, 41), [centre], 60_000) + 5535)
    assert fwhm(from_beads(pixels).kernel) == pytest.approx((4.71, 4.71), rel=0.01)


def test_a_huge_picture_is_searched_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(beads, "BLOCK_VOXELS", 200**2)
    monkeypatch.setattr(beads, "MAX_BEADS", 15)
    tile = targets.beads(targets.gaussian(1.2, 1.2), (150, 150), 6, 1000).astype("f4")

    def read(window):
        return tile[np.ix_(*(np.arange(s.start, s.stop) % 150 for s in window))]

    tracemalloc.start()
    found = beads.psf_from_beads(Picture((10**6, 10**6), read))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.used > 10
    assert peak < 20e6


@pytest.mark.parametrize("name", NOT_TARGETS)
@pytest.mark.parametrize("measure", [from_beads, from_edge])
def test_no_psf_is_made_up(measure, name):
    with pytest.raises(InputError, match=r"Found no .*--region"):
        measure(NOT_TARGETS[name])


def test_saturated_beads_alone_are_refused():
    pixels = np.minimum(targets.beads(targets.gaussian(2, 2), (128, 128), 5, 5000), 1500)
    with pytest.raises(InputError, match="saturated"):
        from_beads(pixels)


@pytest.mark.parametrize(
    ("true", "angle", "noise"),
    [
        (scenes.gaussian(0.8, 0.8), 8, 10),
        (scenes.gaussian(1.2, 1.2), 85, 2),
        (scenes.gaussian(2.5, 2.5), 120, 40),
        (targets.sampled(targets.airy(4), 12, 12), 276, 10),
        (targets.sampled(lambda y, x: np.clip(3.5 - np.hypot(y, x), 0, 1), 3, 3), 190, 5),
    ],
)
def test_a_psf_from_an_edge_restores_as_well_as_the_true_one(true, angle, noise):
    found = from_edge(targets.edge(true, angle, noise))
    assert found.edge.angle == pytest.approx(angle % 180, abs=0.1)
    assert targets.loss(true, found.kernel, restore) < BAR


@pytest.mark.parametrize("sigma", [0.5, 1, 3])
def test_the_mtf_is_that_of_the_edge_under_uneven_light_and_distortion(sigma):
    step = special.ndtr((0.995 * X + 0.0998 * Y + 1e-4 * Y**2) / sigma)
    pixels = np.random.default_rng(0).normal((200 + 800 * step) * (1 + 5e-4 * Y) + 0.1 * X, 2)
    frequencies = np.linspace(0, 0.5, 11)
    expected = np.exp(-2 * (np.pi * sigma * frequencies) ** 2)
    np.testing.assert_allclose(from_edge(pixels).rings.mtf(frequencies), expected, atol=0.015)


def test_a_sharpened_picture_has_an_mtf_above_one():
    across = 0.995 * X + 0.0998 * Y
    step = 1.5 * special.ndtr(across) - 0.5 * special.ndtr(across / 2.5)
    found = from_edge(np.random.default_rng(0).normal(1000 * step, 2))
    expected = 1.5 * np.exp(-2 * (0.1 * np.pi) ** 2) - 0.5 * np.exp(-2 * (0.25 * np.pi) ** 2)
    assert found.rings.mtf(np.array([0.1])) == pytest.approx(expected, abs=0.02)


def test_an_edge_is_found_within_a_scene():
    scene = scenes.textured((300, 400))
    scene[150:278, 40:168] = targets.edge(scenes.gaussian(1.5, 1.5), 80, 5)
    scene[:20, :20] = np.nan
    assert fwhm(from_edge(scene).kernel) == pytest.approx((3.53, 3.53), rel=0.04)


def test_an_edge_along_the_grid_serves_only_for_a_wide_psf():
    wide = from_edge(targets.edge(scenes.gaussian(2, 2), 90, 2))
    assert fwhm(wide.kernel) == pytest.approx((4.71, 4.71), rel=0.03)
    with pytest.raises(InputError, match="slanted by"):
        from_edge(targets.edge(scenes.gaussian(0.6, 0.6), 90, 2))


def test_a_clipped_edge_gets_a_warning():
    with pytest.warns(RestoreWarning, match="clipped"):
        from_edge(np.minimum(targets.edge(scenes.gaussian(2, 2), 80, 5), 1400))
