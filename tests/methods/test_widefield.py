"""Stacks under a whole cone of light, by the default method."""

import functools
import tracemalloc

import numpy as np
import pytest
import scenes
from scipy import ndimage, signal

import tilerestore
from tilerestore.core.planes import Sample
from tilerestore.estimation.ground import find_ground
from tilerestore.estimation.noise import Noise
from tilerestore.methods.richardson_lucy.method import fit
from tilerestore.psf.cone import is_cone

CONE = scenes.cone((31, 81, 81))
INSIDE = np.s_[6:22, 20:100, 20:100]
GROUND, PHOTONS = 130, 200_000
PUNCTA = [(8, 12, 14), (7, 66, 12), (9, 14, 66)]


@functools.cache
def specimen():
    """A nucleus and puncta, with more of both beyond the faces."""
    rng = np.random.default_rng(0)
    scene = np.zeros((28, 120, 120))
    z, y, x = np.ogrid[:28, :120, :120]
    for cz, cy, cx in ((14, 70, 70), (1, 30, 60), (16, 60, 116)):
        scene[((z - cz) / 4) ** 2 + ((y - cy) / 14) ** 2 + ((x - cx) / 14) ** 2 < 1] = 3000
    for place in PUNCTA:
        scene[INSIDE][place] = PHOTONS
    scene = ndimage.gaussian_filter(scene, 0.5)
    seen = rng.poisson(signal.fftconvolve(scene, CONE, "same")[INSIDE] + GROUND - 100) + 100
    return scene[INSIDE] + GROUND, seen.astype("float32")


@functools.cache
def model():
    return fit(Sample.of(specimen()[1]), CONE)


def around(values, place):
    return values[tuple(slice(c - 3, c + 4) for c in place)]


def test_only_a_psf_that_rejects_no_light_is_a_cone():
    assert is_cone(CONE)
    assert not is_cone(CONE**2) and not is_cone(scenes.gaussian(3, 6, 6)) and not is_cone(CONE[15])


def test_the_default_removes_the_haze_and_keeps_each_punctums_light():
    truth, seen = specimen()
    restored = tilerestore.restore(seen, CONE)
    assert scenes.gain(truth, seen, restored) > 6
    for place in PUNCTA:
        assert (around(restored, place) - GROUND).sum() == pytest.approx(PHOTONS, rel=0.1)


def test_the_report_says_that_the_total_may_change():
    assert model().skirt is not None
    assert "total may differ" in model().describe()["remarks"][0]


def test_the_ground_is_found_under_the_haze():
    seen = specimen()[1]
    noise = Noise(seen.mean() - 100, gain=1.0, offset=100.0, floor=1.0)
    ground = find_ground(Sample.of(seen), noise, hazy=True).level
    assert 100 <= ground < GROUND + 3 < np.median(seen)


@pytest.mark.parametrize("error", [0.85, 1.15])
def test_a_wrong_cone_gives_no_hollow_puncta(error):
    truth, seen = specimen()
    wrong = scenes.cone(CONE.shape, wavelength=520 * error)
    restored = fit(Sample.of(seen), wrong).apply(seen)
    assert scenes.gain(truth, seen, restored) > 4
    for place in PUNCTA:
        assert restored[place] == around(restored, place).max()


def test_a_tile_agrees_with_the_whole():
    seen = specimen()[1]
    whole, part = model().apply(seen), model().apply(seen[..., : 30 + model().halo[-1]])
    difference, change = part[..., :30] - whole[..., :30], (whole - seen)[..., :30]
    assert np.linalg.norm(difference) < 0.02 * np.linalg.norm(change)


def test_memory_is_a_fair_upper_bound():
    image = np.tile(specimen()[1], (2, 2, 2))
    quick = fit(Sample.of(specimen()[1]), CONE, iterations=2)
    quick.apply(image[:4, :20, :20])
    tracemalloc.start()
    quick.apply(image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= quick.memory(image.shape, image.shape, 4) < 1.5 * peak
