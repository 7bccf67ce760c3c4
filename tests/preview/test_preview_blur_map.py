"""The map of a blur that changes."""

import numpy as np
import pytest
import tifffile
from drifting import GRID, blurred_by, leaves

TRUTH = leaves((256, 384))


@pytest.fixture
def drifting(tmp_path):
    seen = blurred_by(TRUTH, np.linspace(1, 2.5, 384) + 0 * TRUTH)
    tifffile.imwrite(
        tmp_path / "in.ome.tif", seen, metadata={"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    )
    return tmp_path / "in.ome.tif"


def assert_lighter_to_the_right(page):
    blur = page.layers[0]["blur"]
    lightness = page.picture(blur["picture"]).astype(int).sum(-1).mean(0)
    assert lightness[-1] > lightness[len(lightness) // 2] > lightness[0]
    assert blur["widest"][0][0].endswith(":384")
    return blur


def test_a_report_maps_the_grid_of_a_saved_model(drifting, run, read_page, tmp_path):
    GRID.save(grid := tmp_path / "grid.tif")
    flags = ["--method", "wiener", "--save-model", model := tmp_path / "model.json", "--dry-run"]
    run(["restore", drifting, tmp_path / "out.zarr", "--psf", grid, *flags])
    report = tmp_path / "report.html"
    run(["restore", drifting, tmp_path / "out.zarr", "--model", model, "--report", report])
    blur = assert_lighter_to_the_right(read_page(report))
    assert blur["isUsed"] and blur["ticks"][::2] == ["2.4 px (238nm)", "5.9 px (589nm)"]


def test_a_preview_maps_its_grid_and_does_not_doubt_its_mean_psf(drifting, preview):
    page = preview(drifting, "--psf-grid", "2x3", "--method", "sar")
    assert assert_lighter_to_the_right(page)["isUsed"]
    assert all("--psf-grid 2,3" in result["command"] for result in page.results)
    assert not page.layers[0]["doubts"]


def test_a_preview_with_one_psf_shows_a_change_only_if_there_is_one(drifting, preview):
    assert not assert_lighter_to_the_right(preview(drifting, "--method", "sar"))["isUsed"]
    tifffile.imwrite(drifting, blurred_by(TRUTH, 1.5 + 0 * TRUTH))
    assert preview(drifting, "--method", "sar").layers[0]["blur"] is None
