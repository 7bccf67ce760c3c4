import functools

import dask.array as da
import numpy as np
import pytest
import scenes
import tifffile
from running import cli
from scipy import ndimage

import tilerestore
from tilerestore import RestoreWarning
from tilerestore.core.planes import Sample
from tilerestore.estimation.noise import Noise
from tilerestore.estimation.steepness import widest_sigmas

FWHM = 2.355
OPTICS = "widefield:na=1.3,wavelength=520nm,ni=1.515"


@functools.cache
def scene():
    return 4000 * scenes.leaves((256, 256))


def blurred(psf):
    return scenes.degrade(scene(), np.asarray(psf), noise=15)


@functools.cache
def stack():
    truth = 3000 * scenes.shells((40, 80, 80))
    return truth + 100, scenes.photograph(truth, scenes.gaussian(2.4, 1.3, 1.3))


def plan(image, folder, *psf, **options):
    np.save(folder / "in.npy", image)
    return tilerestore.restore_file(
        folder / "in.npy", folder / "out.zarr", *psf, dry_run=True, **options
    )


@pytest.mark.parametrize(
    "spec",
    [
        "gaussian:1.1",
        "gaussian:2.5",
        "gaussian:1,2.2,angle=40",
        "airy:4.5",
        "defocus:3.5",
        "motion:11,angle=115",
    ],
)
def test_the_estimate_restores_nearly_as_well_as_the_true_psf(spec):
    true = tilerestore.psf_model(spec)
    image = blurred(true)
    found = tilerestore.estimate_psf(image)
    assert 0.8 < np.divide(found.fwhm, true.fwhm).mean() < 1.05
    blind, told = (
        scenes.gain(scene(), image, tilerestore.restore(image, p)) for p in ("auto", true)
    )
    assert blind > 0.7 * told > 0


def test_a_sharp_picture_is_only_denoised(tmp_path):
    image = scenes.degrade(scene(), np.ones((1, 1)), noise=40)
    assert "already sharp" in str(plan(image, tmp_path))
    assert scenes.gain(scene(), image, tilerestore.restore(image)) > 0


@pytest.mark.parametrize(
    "image",
    [
        np.full((100, 100), 7.0),
        np.random.default_rng(0).normal(100, 5, (200, 200)),
        ndimage.gaussian_filter(scenes.textured((20, 20)), 2),
    ],
    ids=["blank", "noise", "tiny"],
)
def test_too_little_structure_gives_no_guess(image, tmp_path):
    assert "too little structure" in str(plan(image, tmp_path))
    assert tilerestore.restore(image).std() <= image.std() * 1.01


@pytest.mark.parametrize("angle", [0, 35])
def test_one_smooth_cell_is_taken_for_no_disc_and_no_line(angle):
    y, x = np.ogrid[-100:100, -50:50]
    cell = ndimage.rotate(1.0 * (np.hypot(y / 60, x / 25) < 1), angle, reshape=False, order=1)
    hazy = 3000 * cell + 9000 * ndimage.gaussian_filter(cell, 9)
    found = tilerestore.estimate_psf(scenes.photograph(hazy, scenes.gaussian(1.2, 1.2)))
    assert not found.description.startswith(("defocus", "motion"))


def test_the_estimate_is_the_same_for_any_tiling_and_region():
    image = blurred(scenes.gaussian(1.6, 1.6))
    whole = tilerestore.restore(image, method="wiener")
    lazy = tilerestore.restore(da.from_array(image, 70), method="wiener", tile=64, workers=1)
    part = tilerestore.restore(image, method="wiener", region="y=30:90,x=100:200")
    np.testing.assert_allclose(lazy, whole, atol=0.05)
    np.testing.assert_allclose(part, whole[30:90, 100:200], atol=0.05)


def test_a_stack_gets_its_own_width_along_z():
    truth, image = stack()
    found = tilerestore.estimate_psf(image, axes="ZYX")
    assert np.divide(found.fwhm, FWHM) == pytest.approx((2.2, 1.25, 1.25), rel=0.15)
    assert scenes.gain(truth, image, tilerestore.restore(image, axes="ZYX")) > 3


def test_widefield_haze_is_recognised_with_or_without_recorded_optics(tmp_path):
    cone = scenes.cone((41, 81, 81), pixel=90)
    image = scenes.photograph(9000 * scenes.shells((32, 96, 96)), cone)
    true = tilerestore.psf_model(f"{OPTICS},dxy=90nm,dz=250nm").fwhm
    bare = tilerestore.estimate_psf(image, axes="ZYX")
    assert bare.description.startswith("widefield")
    assert bare.fwhm == pytest.approx(true, rel=0.35)
    (tmp_path / "s.ome.tif").unlink(missing_ok=True)
    tifffile.imwrite(tmp_path / "s.ome.tif", image, description=ome(image), metadata=None)
    told = tilerestore.estimate_psf(tmp_path / "s.ome.tif")
    assert "starting from its optics" in str(told)
    assert 0.7 < np.divide(told.fwhm, true).min() <= np.divide(told.fwhm, true).max() < 1.2


def ome(image):
    z, y, x = image.shape
    return f"""<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
    <Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.3" Immersion="Oil"/>
    </Instrument><Image ID="Image:0"><InstrumentRef ID="Instrument:0"/>
    <ObjectiveSettings ID="Objective:0"/><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="float"
    SizeX="{x}" SizeY="{y}" SizeZ="{z}" SizeC="1" SizeT="1" PhysicalSizeX="0.09"
    PhysicalSizeY="0.09" PhysicalSizeZ="0.25"><Channel ID="Channel:0" EmissionWavelength="520"/>
    <TiffData/></Pixels></Image></OME>"""


@pytest.mark.parametrize("sigmas", [(1.0, 2.0), (2.5, 1.5)])
def test_the_steepest_fall_is_that_of_a_lone_point(sigmas):
    points = 1e6 * (np.random.default_rng(0).random((200, 200)) < 0.001)
    image = ndimage.gaussian_filter(points, sigmas, truncate=8)
    image += np.random.default_rng(1).normal(0, 1, image.shape)
    bound = widest_sigmas(Sample.of(image), Noise(1.0), ground=0)
    assert bound == pytest.approx(sigmas, rel=0.05)


@pytest.mark.parametrize("factor", [1.33, 2])
def test_a_psf_that_is_too_wide_is_narrowed(factor):
    image, spec = blurred(scenes.gaussian(1.5, 1.5)), f"gaussian:{1.5 * factor:g}"
    with pytest.warns(RestoreWarning, match=rf"sharper than {spec} allows; used gaussian:1\.[345]"):
        result = tilerestore.restore(image, spec)
    best = tilerestore.restore(image, "gaussian:1.5")
    assert scenes.gain(scene(), image, result) > 0.8 * scenes.gain(scene(), image, best)


@pytest.mark.parametrize("spec", ["gaussian:1.5", "airy:4", "defocus:3", "motion:9,angle=20"])
def test_a_right_psf_is_left_alone(spec):
    image = blurred(tilerestore.psf_model(spec))
    trusted = tilerestore.restore(image, spec, psf_fit="off")
    np.testing.assert_array_equal(tilerestore.restore(image, spec), trusted)


def test_only_refining_widens_a_psf(tmp_path):
    image = blurred(scenes.gaussian(2, 2))
    assert plan(image, tmp_path, "gaussian:1").psf.startswith("gaussian:1,")
    refined = plan(image, tmp_path, "gaussian:1", psf_fit="refine").psf
    assert tilerestore.psf_model(refined).fwhm[0] / FWHM == pytest.approx(1.9, abs=0.15)


def test_a_named_method_only_warns_of_a_wide_psf(tmp_path):
    with pytest.warns(RestoreWarning, match="looks too wide"):
        report = plan(blurred(scenes.gaussian(1, 1)), tmp_path, "gaussian:2", method="wiener")
    assert report.psf.startswith("gaussian:2")


def test_a_psf_sampled_at_a_finer_z_step_is_narrowed_along_z_alone():
    truth, image = stack()
    with pytest.warns(RestoreWarning, match=r"[34]\d% in z and 100% in y and x"):
        result = tilerestore.restore(image, scenes.gaussian(6, 1.3, 1.3))
    assert scenes.gain(truth, image, result) > 3


def test_the_command_gives_the_width_in_pixels_and_micrometres(tmp_path):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    tifffile.imwrite(tmp_path / "in.ome.tif", blurred(scenes.gaussian(2, 2)), metadata=sizes)
    done = cli("psf", "estimate", "in.ome.tif", "psf.tif", cwd=tmp_path)
    assert "% in width" in done.stdout
    assert "FWHM: y 4." in done.stdout
    assert "px (2." in done.stdout
    assert tifffile.imread(tmp_path / "psf.tif").sum() == pytest.approx(1)


def test_a_right_psf_is_left_alone_on_bright_points_and_a_wide_one_is_not(tmp_path):
    image = scenes.photograph(scenes.spots((256, 256)), scenes.gaussian(2, 2))
    assert plan(image, tmp_path, "gaussian:2").psf.startswith("gaussian:2,")
    with pytest.warns(RestoreWarning, match=r"used gaussian:(1\.[89]|2\.0)"):
        plan(image, tmp_path, "gaussian:2.8")


def test_round_cells_of_one_size_are_not_taken_for_points_out_of_focus():
    centres = np.random.default_rng(0).random((300, 300)) < 0.0006
    cells = ndimage.binary_dilation(centres, np.hypot(*np.ogrid[-5:6, -5:6]) < 5)
    image = scenes.photograph(20 + 900 * cells, scenes.gaussian(1.2, 1.2))
    assert tilerestore.estimate_psf(image).fwhm[0] < 1.25 * 1.2 * FWHM
