"""Grids of PSFs that are measured: in the image itself, on beads, and from the optics."""

import numpy as np
import pytest
import scenes
import tifffile
from drifting import blurred_by, leaves
from running import cli
from scipy import ndimage

import tilerestore
from tilerestore import InputError, PSFGrid, PsfResult, RestoreWarning
from tilerestore.core.planes import Patch, Sample
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.prepare.channel import examine, fit_channel
from tilerestore.prepare.psf_files import load_psf
from tilerestore.prepare.request import Request

FWHM = 2.355
TRUTH = leaves((384, 512))
RAMP = np.linspace(1, 2.5, 512) + 0 * TRUTH
SEEN = blurred_by(TRUTH, RAMP)


def true_at(grid, sigmas):
    return sigmas[np.ix_(np.int_(grid.y), np.int_(grid.x))] * FWHM


def test_the_widths_are_found_and_err_narrow():
    grid = tilerestore.estimate_psf(SEEN, psf_grid=(3, 4))
    found = grid.fwhm[..., 1] / true_at(grid, RAMP)
    assert found.min() > 0.8 and found.max() < 1.08


@pytest.mark.parametrize("psf", ["auto", "gaussian:1.6"])
def test_a_measured_grid_gains_over_one_psf(psf):
    grid, one = (
        scenes.gain(TRUTH, SEEN, tilerestore.restore(SEEN, psf, method="sar", **options))
        for options in ({"psf_grid": "3x4"}, {"psf_fit": "refine"})
    )
    assert grid > one + 0.7


def test_auto_has_nodes_only_where_the_blur_changes():
    grid = tilerestore.estimate_psf(SEEN, psf_grid="auto")
    assert len(grid.x) > 1 and len(grid.x) >= len(grid.y)
    even = scenes.degrade(TRUTH, scenes.gaussian(1.5, 1.5))
    kept = tilerestore.estimate_psf(even, psf_grid="auto")
    assert isinstance(kept, PsfResult) and "same everywhere" in str(kept)
    np.testing.assert_array_equal(kept.kernel, tilerestore.estimate_psf(even).kernel)


def test_a_blank_cell_follows_its_neighbours_on_the_narrow_side():
    fade = np.ones(TRUTH.shape)
    fade[112:272, 240:400] = 0
    truth = 400 + (TRUTH - 400) * ndimage.gaussian_filter(fade, 2)
    grid = tilerestore.estimate_psf(blurred_by(truth, RAMP), psf_grid=(3, 4))
    assert "11 of 12 cells" in str(grid)
    assert 0.7 < (grid.fwhm[..., 1] / true_at(grid, RAMP))[1, 2] < 1


def test_a_sharp_part_does_not_take_the_blur_of_the_rest():
    sigmas = np.where(np.arange(512) < 256, 0.01, 2.0) + 0 * TRUTH
    grid = tilerestore.estimate_psf(blurred_by(TRUTH, sigmas), psf_grid=(3, 4))
    assert grid.fwhm[:, :2].max() < 1.5 and grid.fwhm[:, 2:].min() > 0.8 * 2 * FWHM


def test_pure_noise_gives_no_grid():
    noise = np.random.default_rng(0).normal(100, 5, (256, 256))
    assert tilerestore.estimate_psf(noise, psf_grid=(2, 2)).kernel.size == 1


def test_the_fields_of_a_mosaic_are_measured_together():
    truth = leaves((256, 1152))
    sigmas = 1.1 + 1.2 * (np.arange(1152) % 384 / 192 - 1) ** 2 + 0 * truth
    grid = tilerestore.estimate_psf(blurred_by(truth, sigmas), psf_grid=(1, 3), psf_period=(0, 384))
    assert grid.period == (None, 384) and max(grid.x) < 384
    np.testing.assert_allclose(grid.fwhm[..., 1] / true_at(grid, sigmas), 0.97, atol=0.13)


class Terapixel:
    """The drifting scene, repeated without end. It counts the pixels that are read."""

    shape, dtype, count = (2**20, 2**20), SEEN.dtype, 0

    def read(self, window):
        rows, columns = (np.arange(*s.indices(2**20)) for s in window)
        self.count += rows.size * columns.size
        return Patch(SEEN[np.ix_(rows % 384, columns % 512)])


def test_the_work_is_bounded_for_a_terapixel():
    image = Terapixel()
    sample = Sample((Patch(SEEN),), image.shape)
    request = Request(np.ones((1, 1)), "auto", "wiener", {"psf_grid": (3, 3)})
    restorer, _ = fit_channel(examine(sample, request, [image]), request)
    assert restorer.describe()["psf_grid"]["x"][1] == 2**19 - 0.5
    assert 0 < image.count < 2**24


@pytest.mark.parametrize(
    ("psf", "options", "message"),
    [
        (None, {"psf_grid": "4by4"}, "such as 4x4"),
        (None, {"psf_grid": (64, 64)}, "at most 1024"),
        (None, {"psf_grid": "2x2x2"}, "PSF is 2-D"),
        (None, {"psf_period": 512}, "repeats a grid"),
        ("gaussian:1", {"psf_grid": 2, "psf_fit": "off"}, "refines"),
        (PSFGrid([[[1]], [[1]]], x=[0, 9]), {"psf_grid": 2}, "grid already"),
        ("widefield:na=1.4,wavelength=520nm,dxy=0.1um,depth=follow", {}, "depth of a stack"),
    ],
)
def test_options_that_make_no_sense_are_refused(psf, options, message):
    with pytest.raises(InputError, match=message):
        tilerestore.restore(SEEN, psf, **options)


def bead_field(gap=False):
    """Beads 40 pixels apart, whose sigma rises from 1.2 to 2 along x."""
    rng, image = np.random.default_rng(0), np.full((240, 360), 20.0)
    y, x = np.ogrid[:240, :360]
    for row, column in np.mgrid[20:240:40, 20:360:40].reshape(2, -1).T + rng.random((54, 2)):
        if not (gap and row < 120 and column < 120):
            sigma = 1.2 + 0.8 * column / 360
            image += 4000 * np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * sigma**2))
    return rng.poisson(image).astype("uint16")


def test_beads_give_a_grid_that_restore_reads(tmp_path):
    tifffile.imwrite(tmp_path / "beads.tif", bead_field())
    flags = ["--psf-grid", "2x3", "--psf-period", "240,360"]
    done = cli("psf", "beads", "beads.tif", "grid.tif", *flags, cwd=tmp_path)
    assert done.returncode == 0 and "9 to 9 beads for each of 6" in done.stdout, done.stderr
    grid = load_psf(tmp_path / "grid.tif", ImageInfo((1, 1, 1, 960, 720), np.dtype("f4")), 0)
    assert grid.lattice.periods == (240, 360)
    expected = FWHM * (1.2 + 0.8 * np.array(grid.lattice.nodes[1]) / 360)
    np.testing.assert_allclose(grid.widths[..., 1], [expected] * 2, rtol=0.04)


def test_a_cell_without_beads_takes_its_neighbours():
    grid = tilerestore.psf_from_beads(bead_field(gap=True), psf_grid=(2, 3))
    assert "1 had too few" in str(grid)
    assert grid.fwhm[0, 0, 1] == pytest.approx(grid.fwhm[1, 0, 1], rel=0.15)


LENS = "confocal:na=1.3,wavelength=520nm,excitation=488nm,pinhole=1AU,ni=1.515,dxy=90nm,dz=400nm"


def test_a_model_follows_the_depth():
    like = {"like": np.zeros((41, 8, 8)), "axes": "ZYX"}
    grid = tilerestore.psf_model(f"{LENS},ns=1.38,depth=follow", **like)
    assert grid.z[0] == 0 and grid.z[-1] == 40 and "depth=0um..16um" in grid.description
    assert grid.kernels[-1].max() < grid.kernels[0].max() / 2
    own = tilerestore.psf_model(f"{LENS},ns=1.38,depth=6um", **like).kernel
    assert np.linalg.norm(grid.at([15, 0, 0]) - own) < 0.05 * np.linalg.norm(own)
    upwards = tilerestore.psf_model(f"{LENS},ns=1.38,depth=16um..0um", **like)
    np.testing.assert_allclose(upwards.kernels[::-1], grid.kernels)
    with pytest.warns(RestoreWarning, match="depth has no effect"):
        assert isinstance(tilerestore.psf_model(f"{LENS},depth=follow", **like), PsfResult)


def test_a_tiny_image_keeps_one_psf():
    assert tilerestore.estimate_psf(SEEN[:8, :8], psf_grid=(2, 2)).kernel.size == 1
