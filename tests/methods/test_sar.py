"""The whole method, in its default form and in the paper's."""

import functools
import io
import json
import tracemalloc

import numpy as np
import PIL.Image
import pytest
import scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tilerestore.core.planes import ArrayPlane, Patch, Sample
from tilerestore.core.windows import cells, clip, contains, grow, shape_of, whole
from tilerestore.methods import wiener
from tilerestore.methods.sar import method as sar
from tilerestore.methods.stored import decode, encode

PSF = scenes.gaussian(1.3, 1.3)
FORMS = pytest.mark.parametrize("block", [None, 16], ids=["dictionary", "per-block"])


def restore(observed, psf=PSF, method=sar, **options):
    return method.fit(Sample.of(observed), psf, **options).apply(observed)


def lead_over_wiener(truth, observed, psf=PSF, **options):
    return scenes.gain(truth, restore(observed, psf, wiener), restore(observed, psf, **options))


def photons(truth, psf):
    blurred = ndimage.convolve(truth, psf, mode="reflect")
    return np.random.default_rng(1).poisson(blurred).astype("float32")


def shapes(side=160):
    """Flat areas with straight edges, and a patch of stripes: nothing like one stationary field."""
    y, x = np.indices((side, side)) * 160 / side
    stripes = 80 * np.sin(0.7 * x + 0.5 * y) * (y > 110) * (x < 70)
    return 200 + 400 * (np.hypot(y - 50, x - 50) < 30) + 250 * (2 * x - y > 170) + stripes


@functools.cache
def fitted(ndim, block):
    shape = (131, 150) if ndim == 2 else (21, 40, 45)
    psf = PSF if ndim == 2 else scenes.gaussian(1, 0.7, 0.7)
    observed = photons(scenes.spots(shape) + scenes.textured(shape) / 20, psf)
    return observed, sar.fit(Sample.of(observed), psf, block=block)


@FORMS
@pytest.mark.parametrize("psf", [PSF, scenes.LOPSIDED], ids=["gaussian", "lopsided"])
def test_it_beats_the_stationary_filter(psf, block):
    truth = shapes()
    assert lead_over_wiener(truth, scenes.degrade(truth, psf, 12), psf, block=block) > 1


def test_it_beats_the_stationary_filter_in_a_volume():
    truth, psf = scenes.spots((32, 48, 48), density=0.0005), scenes.gaussian(1.2, 0.8, 0.8)
    assert lead_over_wiener(truth, scenes.degrade(truth, psf), psf) > 1


def test_it_uses_the_photon_gain():
    truth = (shapes() - 100) ** 2 / 300
    observed = photons(truth, PSF)
    restorer = sar.fit(Sample.of(observed), PSF)
    even = restore(observed, noise=restorer.describe()["noise"])
    assert scenes.gain(truth, even, restorer.apply(observed)) > 0.2


def test_a_wide_blur_gets_larger_blocks():
    truth, psf = shapes(256), scenes.gaussian(5, 1)
    rows, columns = sar.fit(Sample.of(scenes.degrade(truth, psf)), psf).describe()["block"]
    assert rows > columns


@FORMS
def test_no_block_edges_show_and_intensity_is_kept(block):
    observed = scenes.degrade(scenes.textured((256, 256)), PSF, 20)
    restorer = sar.fit(Sample.of(observed), PSF, block=block)
    restored, cell = restorer.apply(observed), restorer.describe()["block"][0] // 2
    for lines in (restored, restored.T):
        curvature = np.mean(np.diff(lines, 2, 0)[: 240 // cell * cell] ** 2, 1)
        by_place_in_cell = curvature.reshape(-1, cell).mean(0)
        assert by_place_in_cell.max() < 1.35 * by_place_in_cell.min()
    assert restored.mean() == pytest.approx(observed.mean(), rel=1e-3)


@pytest.mark.parametrize(("ndim", "block"), [(2, None), (2, 16), (3, None)])
def test_any_tiling_gives_the_same_pixels_from_within_the_context(ndim, block):
    observed, restorer = fitted(ndim, block)

    class Watched(ArrayPlane):
        def read(self, window):
            assert contains(grow(tile, restorer.context), window)
            return super().read(window)

    expected = restorer.apply(observed)
    for _, cell in cells(whole(observed.shape), (65, 77) if ndim == 2 else (20, 40, 23)):
        tile = clip(cell, observed.shape)
        found = restorer.restore(Watched(observed), tile)
        np.testing.assert_allclose(found, expected[tile], atol=1e-4 * expected.max())


@FORMS
def test_a_stored_model_gives_the_same_bits(block):
    observed, restorer = fitted(2, block)
    again = decode(json.loads(json.dumps(encode(restorer))))
    np.testing.assert_array_equal(again.apply(observed), restorer.apply(observed))
    assert json.loads(json.dumps(again.describe()))["method"] == "sar"


@FORMS
@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (-1, 1e5)])
def test_the_result_follows_the_units(scale, offset, block):
    observed = scenes.degrade(shapes(96), PSF)
    restored = restore(observed * scale + offset, block=block)
    assert restored.dtype == np.float32
    np.testing.assert_allclose((restored - offset) / scale, restore(observed, block=block), atol=1)


@settings(max_examples=12)
@given(
    st.lists(st.integers(1, 20), min_size=2, max_size=3).filter(lambda s: np.prod(s) > 1),
    st.sampled_from(["uint8", "int32", "float32", "float64"]),
    st.sampled_from([None, "causal"]),
)
@pytest.mark.filterwarnings("ignore::tilerestore.RestoreWarning")
def test_any_small_array_works(shape, dtype, neighbours):
    observed = np.random.default_rng(0).permutation(np.arange(np.prod(shape)) % 200)
    observed = observed.reshape(shape).astype(dtype)
    observed.flags.writeable = False
    restored = restore(observed, scenes.gaussian(*[0.8] * len(shape)), neighbours=neighbours)
    assert (restored.shape, restored.dtype) == (observed.shape, np.promote_types(dtype, "float32"))
    assert np.abs(restored).max() < 2000


@FORMS
def test_holes_and_blank_patches_spoil_nothing(block):
    truth = shapes()
    observed, valid = scenes.degrade(truth, PSF, 12), np.ones(truth.shape, bool)
    valid[30:70, 60:100] = False
    blank = Patch(np.full_like(observed, 200))
    sample = Sample((*Sample.of(observed, valid).patches, blank, blank), (4000, 4000))
    restored = sar.fit(sample, PSF, block=block).apply(np.where(valid, observed, np.nan), valid)
    beside = ndimage.binary_dilation(~valid, iterations=6) & valid
    assert scenes.gain(truth[beside], observed[beside], restored[beside]) > 0
    intact = restore(observed, block=block)
    assert scenes.gain(truth[valid], intact[valid], restored[valid]) > -0.6


def test_a_bright_object_that_the_sample_lacked_is_not_smoothed_away():
    dim = scenes.textured((96, 96)) / 20
    bright = dim + 100 * scenes.spots(dim.shape)
    sample, observed = Sample.of(scenes.degrade(dim, PSF, 1)), scenes.degrade(bright, PSF, 1)
    stationary = wiener.fit(sample, PSF).apply(observed)
    assert scenes.gain(bright, stationary, sar.fit(sample, PSF).apply(observed)) > 1


@FORMS
def test_an_absurd_pixel_leaves_the_result_finite(block):
    observed, restorer = fitted(2, block)
    observed = observed.copy()
    observed[60, 60] = 1e30
    assert np.isfinite(restorer.apply(observed)).all()


def test_hot_pixels_are_measured_as_noise():
    truth = scenes.textured((192, 192))
    observed = scenes.degrade(truth, PSF)
    assert not sar.fit(Sample.of(observed), PSF).describe()["noise_per_block"]
    observed[np.random.default_rng(2).random(truth.shape) < 1e-3] += 500
    assert lead_over_wiener(truth, observed) > 0


def test_the_errors_of_jpeg_are_not_amplified():
    truth, stream = shapes(256) / 4, io.BytesIO()
    PIL.Image.fromarray(scenes.degrade(truth, PSF, 2).round().astype("uint8")).save(stream, "jpeg")
    assert lead_over_wiener(truth, np.array(PIL.Image.open(stream))) > 0


def test_a_psf_that_is_far_too_wide_has_a_bounded_gain():
    sharp = scenes.degrade(scenes.textured((192, 192)), scenes.gaussian(0.7, 0.7), 1)
    psf = scenes.gaussian(4, 4)
    for restored in restore(sharp, psf, wiener), restore(sharp, psf):
        assert restored.std() < 2 * sharp.std()


@FORMS
def test_strength_sharpens(block):
    observed = scenes.degrade(scenes.textured((96, 96)), PSF, 20)
    detail = [np.diff(restore(observed, strength=s, block=block), 2).std() for s in (0.5, 1, 2)]
    assert 1.3 * detail[0] < 1.15 * detail[1] < detail[2]


@pytest.mark.parametrize(
    ("shape", "block"), [((1100, 1200), None), ((300, 400), 16), ((48, 150, 150), None)]
)
def test_the_memory_estimate_holds(shape, block):
    observed, restorer = fitted(len(shape), block)
    restorer = decode(encode(restorer))
    plane = ArrayPlane(np.resize(observed, shape))
    window = tuple(slice(3, n) for n in shape)
    tracemalloc.start()
    restorer.restore(plane, window)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    holes = restorer.inverse.linear.memory(shape, shape, 4)
    assert peak <= restorer.memory(shape_of(window), shape, 4) < 3 * peak + 1.5 * holes
