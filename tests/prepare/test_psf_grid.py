"""A grid of PSFs that the user gives: what it gains, and that it is stored whole."""

import json
import warnings

import numpy as np
import pytest
import scenes
import tifffile
from drifting import GRID, blurred_by, drifting_scene
from running import cli, read

import tilerestore
from tilerestore import InputError, PSFGrid, RestoreWarning
from tilerestore.methods.registry import METHODS

TRUTH, SEEN = drifting_scene()


@pytest.mark.filterwarnings("ignore::tilerestore.RestoreWarning")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_gains_over_the_mean_psf(method):
    options = {"method": method, "psf_fit": "off"}
    if method in ("richardson-lucy", "bounded", "moments"):
        options["iterations"] = 20
    gains = [
        scenes.gain(TRUTH, SEEN, tilerestore.restore(SEEN, psf, **options))
        for psf in (GRID, GRID.kernel)
    ]
    assert gains[0] > max(gains[1], 0) + 0.3


def test_a_right_grid_is_left_alone_and_a_wide_one_is_narrowed():
    with warnings.catch_warnings(action="error"):
        right = scenes.gain(TRUTH, SEEN, tilerestore.restore(SEEN, GRID))
    wide = PSFGrid([scenes.gaussian(s, s) for s in (1.8, 3.0, 4.2)], x=GRID.x)
    with pytest.warns(RestoreWarning, match="sharper than"):
        assert scenes.gain(TRUTH, SEEN, tilerestore.restore(SEEN, wide)) > right / 2


@pytest.mark.parametrize(("method", "limit"), [("sar", 1e-3), ("richardson-lucy", 0.03)])
def test_the_tiling_does_not_show(method, limit):
    whole, tiled = (tilerestore.restore(SEEN, GRID, method=method, tile=n) for n in (512, 96))
    assert np.std(whole - tiled) < limit * np.std(whole - TRUTH)


def test_equal_nodes_share_one_fit(tmp_path):
    np.save(tmp_path / "in.npy", SEEN)
    grid = PSFGrid(
        np.tile(scenes.gaussian(1, 1), (3, 4, 1, 1)), y=[0, 50, 99], x=range(0, 400, 100)
    )
    report = tilerestore.restore_file(
        tmp_path / "in.npy", tmp_path / "out.zarr", grid, method="wiener", dry_run=True
    )
    assert report.models[0]["psf_grid"]["psfs"] == 1


def test_a_repeating_field_gains_over_the_mean_psf():
    truth = scenes.textured((256, 768))
    y, x = np.ogrid[:256, :768]
    seen = blurred_by(truth, 1 + 1.5 * (x % 256) / 255 + 0 * y)
    kernels = [scenes.gaussian(s, s) for s in np.linspace(1, 2.5, 4)]
    grid = PSFGrid(kernels, x=np.linspace(0, 255, 4), period=256)
    own, mean = (tilerestore.restore(seen, psf, method="sar") for psf in (grid, grid.kernel))
    assert scenes.gain(truth, seen, own) > scenes.gain(truth, seen, mean) + 1
    fields = [np.s_[:, start : start + 256] for start in (0, 256, 512)]
    assert np.ptp([scenes.gain(truth[f], seen[f], own[f]) for f in fields]) < 1


def test_a_blur_that_grows_with_depth_gains_over_the_mean_psf():
    truth = scenes.textured((48, 64, 64))
    seen = blurred_by(truth, np.linspace(0.8, 2.2, 48)[:, None, None] + 0 * truth)
    grid = PSFGrid([scenes.gaussian(s, s, s) for s in (0.8, 1.5, 2.2)], z=[0, 23.5, 47])
    options = {"method": "richardson-lucy", "iterations": 20}
    own, mean = (
        tilerestore.restore(seen, p, psf_fit="off", **options) for p in (grid, grid.kernel)
    )
    assert scenes.gain(truth, seen, own) > scenes.gain(truth, seen, mean) + 1


def test_holes_stay_and_spoil_nothing():
    holed = SEEN.copy()
    holed[:, 250:] = holed[40:60, 100:130] = np.nan
    restored = tilerestore.restore(holed, GRID, method="wiener")
    np.testing.assert_array_equal(np.isnan(restored), known := np.isnan(holed))
    assert scenes.gain(TRUTH[~known], SEEN[~known], restored[~known]) > 2


@pytest.mark.parametrize("name", ["grid.tif", "grid.ome.tif"])
def test_the_file_the_model_and_the_report(tmp_path, name):
    GRID.save(tmp_path / name)
    np.testing.assert_allclose(tifffile.imread(tmp_path / name), GRID.kernels, rtol=1e-6)
    tifffile.imwrite(tmp_path / "in.tif", SEEN)
    flags = ["--method", "wiener", "--save-model", "model.json", "--report", "report.json"]
    done = cli("restore", "in.tif", "out.zarr", "--psf", name, *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    written = read(tmp_path / "out.zarr")
    np.testing.assert_allclose(written, tilerestore.restore(SEEN, GRID, method="wiener"), atol=0.1)
    again = tilerestore.restore(SEEN, tmp_path / name, model=tmp_path / "model.json")
    np.testing.assert_array_equal(again, written)
    reported = json.loads((tmp_path / "report.json").read_text())["models"][0]["psf_grid"]
    assert reported["x"] == list(GRID.x)
    np.testing.assert_allclose(np.array(reported["fwhm"])[0, :, 0], [2.35, 4.12, 5.89], atol=0.1)
    moved = PSFGrid(GRID.kernels, x=[0, 100, 383])
    with pytest.raises(InputError, match="another"):
        tilerestore.restore(SEEN, moved, model=tmp_path / "model.json")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "positions of its nodes"),
        ({"x": [0, 10]}, "x has 2 positions, but the kernels have 3"),
        ({"x": [0, 10, 10]}, "rising"),
        ({"x": [0, np.nan, 10]}, "rising"),
        ({"x": "left"}, "rising"),
        ({"x": [0, 10, 20], "y": [0, 1, 2]}, "x has 3 positions"),
        ({"x": [0, 10, 20], "period": 4}, "period"),
        ({"x": [0, 1000, 2000], "period": 500}, "first field"),
    ],
)
def test_a_grid_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        PSFGrid(GRID.kernels, **arguments)


def test_a_bad_kernel_is_named():
    with pytest.raises(InputError, match=r"kernels\[1\] is all zero"):
        PSFGrid([np.ones((3, 3)), np.zeros((3, 3))], y=[0, 9])
