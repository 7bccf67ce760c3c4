import numpy as np
import psf_targets as targets
import pytest
import scenes
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from rasterio.crs import CRS
from scipy import ndimage

from tilerestore.errors import InputError, RestoreWarning, collect_warnings
from tilerestore.formats.common.metadata import Georeference, ImageInfo, Scale
from tilerestore.prepare.psf_files import load_psf
from tilerestore.psf.kernel import standardise
from tilerestore.psf.resample import resample

pytestmark = pytest.mark.filterwarnings("error::tilerestore.errors.RestoreWarning")

SPOT = targets.sampled(targets.gaussian(2, 2), 15, 15)


def image(planes=1, channels=1, **steps):
    scales = {axis: Scale(step, unit="micrometer") for axis, step in steps.items()}
    return ImageInfo((1, channels, planes, 64, 64), np.dtype("u2"), "czyx", scales=scales)


def kernel(psf, info=None, channel=0):
    return load_psf(psf, info or image(), channel).kernel


def variances(psf):
    grids = np.ogrid[tuple(slice(-(n // 2), n // 2 + 1) for n in psf.shape)]
    return [np.sum(psf * grid**2) for grid in grids]


@given(st.lists(st.integers(2, 6), min_size=2, max_size=3), st.sampled_from(["u1", ">i4", "f4"]))
def test_any_array_blurs_as_scipy_says_it_does(shape, dtype):
    rng = np.random.default_rng(0)
    psf = rng.integers(1, 255, shape).astype(dtype)
    before = psf.copy()
    picture = rng.random((8,) * len(shape))
    expected = ndimage.convolve(picture, psf / psf.sum(dtype=float), mode="wrap")
    np.testing.assert_allclose(ndimage.convolve(picture, kernel(psf), mode="wrap"), expected)
    np.testing.assert_array_equal(psf, before)


@pytest.mark.parametrize("scale", [1e-300, 1, 1e307])
def test_negligible_tails_are_trimmed_at_any_scale(scale):
    wide = targets.sampled(targets.gaussian(1, 2), 50, 50)
    psf = kernel(wide / wide.max() * scale)
    assert psf.shape == (11, 23)
    assert np.abs(np.pad(psf, [(45, 45), (39, 39)]) - wide).sum() < 2e-7


def test_a_single_plane_is_two_dimensional():
    np.testing.assert_allclose(kernel(scenes.LOPSIDED[None, None]), scenes.LOPSIDED)
    np.testing.assert_allclose(kernel([[1, 2, 1]]), [[0.25, 0.5, 0.25]])


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.zeros((3, 3)), "all zero"),
        ([[1, np.nan]], "NaN"),
        ([[1, -2]], "sum of -1"),
        ([[1, -1]], "sum of 0"),
        (np.ones(5), r"\(1, n\)"),
        (np.ones((2, 3, 3, 3)), "shape"),
        (np.ones((0, 3)), "shape"),
        (2.0, "shape"),
        (np.ones((3, 3), complex), "real"),
        ([[1, 2], [3]], "unequal"),
        (np.broadcast_to(1.0, (100_000, 100_000)), "over the limit"),
        ("no/such/psf.tif", "does not exist"),
        ("psf.npy", "does not exist"),
        ("gausian:2.5", "Did you mean 'gaussian'"),
        ("gaussian=2", "Did you mean 'gaussian'"),
    ],
)
def test_what_is_no_psf_is_refused(psf, message):
    with pytest.raises(InputError, match=message):
        kernel(psf)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("shape", [(5, 7), (3, 5, 7), (5, 3, 3), (5, 5, 7)])
@pytest.mark.parametrize("form", ["npy", "plain", "imagej", "ome"])
def test_a_file_gives_the_array_that_was_saved(tmp_path, shape, form):
    psf = np.random.default_rng(0).uniform(1, 2, shape).astype("f4")
    path = tmp_path / ("psf.npy" if form == "npy" else "psf.tif")
    if form == "npy":
        np.save(path, psf)
    else:
        tifffile.imwrite(path, psf, imagej=form == "imagej", ome=form == "ome")
    loaded = load_psf(path, image(planes=9), 0)
    np.testing.assert_allclose(loaded.kernel, psf / psf.sum(dtype=float), rtol=1e-6)
    assert loaded.description == path.name


@pytest.mark.parametrize("name", ["psf.npy", "psf.tif"])
@pytest.mark.parametrize("content", [b"", b"not a picture", b"\x93NUMPY\x01\x00"])
def test_a_broken_file_is_named(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        kernel(tmp_path / name)


def test_each_channel_takes_its_own_psf_from_a_file(tmp_path):
    psfs = np.stack([scenes.LOPSIDED, scenes.LOPSIDED[::-1]]).astype("f4")
    tifffile.imwrite(tmp_path / "psf.ome.tif", psfs, metadata={"axes": "CYX"})
    second = kernel(tmp_path / "psf.ome.tif", image(channels=2), 1)
    np.testing.assert_allclose(second, psfs[1], rtol=1e-6)
    with pytest.raises(InputError, match="2 channels and the image has 3"):
        kernel(tmp_path / "psf.ome.tif", image(channels=3))


def test_a_file_with_other_voxels_is_resampled_and_the_user_told(tmp_path):
    path = tmp_path / "psf.ome.tif"
    sizes = {"axes": "ZYX", "PhysicalSizeZ": 0.1, "PhysicalSizeY": 0.05, "PhysicalSizeX": 0.05}
    tifffile.imwrite(path, scenes.gaussian(6, 4, 4)[:-1], metadata=sizes)
    with pytest.warns(RestoreWarning, match="100nm x 50nm x 50nm.*300nm x 40nm x 100nm.*resampled"):
        psf = kernel(path, image(planes=9, z=0.3, y=0.04, x=0.1))
    np.testing.assert_allclose(np.sqrt(variances(psf)), [2, 5, 2], rtol=0.015)
    np.testing.assert_allclose(ndimage.center_of_mass(psf), np.array(psf.shape) // 2, atol=0.01)
    assert kernel(path, image(planes=9, z=0.1, y=0.0502, x=0.0502)).shape == (49, 33, 33)
    with pytest.warns(RestoreWarning, match="pixel for pixel"):
        assert kernel(path, image(y=352.8, x=352.8)).shape == (49, 33, 33)


def test_metres_follow_the_pixels_of_a_projected_scene():
    crs = CRS.from_epsg(32615).to_wkt()
    place = Georeference(crs, (30, 0, 500_000, 0, -15, 4_000_000))
    scene = ImageInfo((1, 1, 1, 64, 64), np.dtype("u2"), georeference=place)
    np.testing.assert_allclose(kernel("gaussian:30m", scene), scenes.gaussian(2, 1))


def test_resampling_by_a_whole_factor_is_binning():
    fine = np.random.default_rng(0).random((9, 15))
    np.testing.assert_allclose(resample(fine, [3, 5], ""), fine.reshape(3, 3, 3, 5).sum((1, 3)))


def bead(shape, point, peak=3000):
    return targets.draw(targets.gaussian(*[2] * len(shape)), shape, [point], peak)


def with_hot_pixel(picture):
    picture[3, 4] = 60_000
    return picture


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (1000 * SPOT / SPOT.max() + 10, r"background of about 10\.$"),
        (targets.photograph(bead((31, 31), (15, 15))), "about 105; removed the noise"),
        (targets.photograph(bead((40, 50), (12.5, 30.3))), r"105.*shift of \(7.5, -5.3\)"),
        (targets.photograph(bead((21, 40, 40), (8.4, 22, 20))), r"shift of \(1.6, -2, 0\)"),
        (with_hot_pixel(targets.photograph(bead((41, 41), (20, 20)))), "about 105"),
        (np.maximum(targets.photograph(bead((200, 200), (99, 99), 1000)) - 105.0, 0), "noise"),
        (np.roll(SPOT, (-4, 3), axis=(0, 1)), r"shift of \(4, -3\)"),
        (bead((24, 24), (11.5, 11.5)), r"shift of \(0.5, 0.5\)"),
        (np.fft.ifftshift(SPOT), r"corner to the centre\.$"),
        (np.fft.ifftshift(bead((24, 24, 24), (12, 12, 12))), "corner"),
        (np.fft.ifftshift(targets.photograph(bead((32, 32), (15.5, 15.5)))), "corner.*105.*0.5"),
    ],
)
def test_a_raw_bead_is_cleaned_and_the_user_told(psf, message):
    with pytest.warns(RestoreWarning, match=message):
        cleaned = kernel(psf)
    true = targets.sampled(targets.gaussian(*[2] * psf.ndim), *(n // 2 for n in cleaned.shape))
    assert np.linalg.norm(cleaned - true) < 0.07 * np.linalg.norm(true)
    np.testing.assert_allclose(ndimage.center_of_mass(cleaned), np.array(true.shape) // 2, atol=0.1)
    np.testing.assert_allclose(kernel(cleaned), cleaned, atol=1e-9)


def test_a_lopsided_kernel_far_from_the_origin_is_pointed_out_but_not_moved():
    line = np.zeros((21, 21))
    line[3, 2:15] = 1
    with pytest.warns(RestoreWarning, match="off centre"):
        np.testing.assert_array_equal(kernel(line), standardise(line))


def test_a_saturated_bead_is_pointed_out():
    with collect_warnings() as messages:
        kernel(np.minimum(targets.photograph(bead((31, 31), (15, 15), 8000)), 4095))
    assert "saturated" in messages[-1]


def shake(seed):
    """A hand's path with its middle at the origin, bright where the hand lingered."""
    rng = np.random.default_rng(seed)
    path = (0.02 * rng.normal(size=(200, 2)).cumsum(0) + 0.1 * rng.normal(size=2)).cumsum(0)
    path -= (path.max(0) + path.min(0)) / 2
    psf = np.zeros((27, 27))
    np.add.at(psf, tuple(np.round(13 + 11 * path / np.abs(path).max()).astype(int).T), 1)
    return ndimage.gaussian_filter(psf, 0.6)


def test_a_finished_psf_is_left_exactly_alone():
    cropped = [targets.sampled(targets.gaussian(s, s), h, h) for s in (1, 2, 3, 9) for h in (3, 7)]
    rational = targets.sampled(lambda y, x: 1 / (1 + y**2 + x**2), 7, 7)
    one_sided = np.pad(np.ones((1, 9)), [(4, 4), (8, 0)])
    rings = [kernel(f"airy:{r},size={n}") for r in (2, 3, 4, 6) for n in (7, 9, 11, 21)]
    optics = "widefield:na=1.3,ni=1.5,wavelength=520nm,dxy=65nm,dz=250nm,ns=1.33"
    skirts = [kernel(f"{optics},depth={d}um,size=15,{n},{n}") for d in (0, 8) for n in (9, 31)]
    flat = [one_sided, np.ones((9, 9)), np.pad(np.ones((4, 4)), 3)]
    for psf in (*map(shake, range(40)), *cropped, rational, *rings, *skirts, *flat):
        np.testing.assert_array_equal(kernel(psf), standardise(psf))
