"""A patch shows the pixels that the printed command writes."""

import dataclasses
import shlex

import numpy as np
import pytest
import scenes
import tifffile
import zarr

import tilerestore
from tilerestore.formats.registry import open_source
from tilerestore.prepare.saved_model import read_model
from tilerestore.preview.exact import ExactWindows
from tilerestore.tiling.plan import Planner
from tilerestore.tiling.restoration import Restoration
from tilerestore.tiling.steps import NO_STEPS

QUICK_RL = ("--method", "richardson-lucy", "--iterations", "3")


def blurred(shape, *sigmas, seed=0):
    return scenes.degrade(scenes.textured(shape, seed), scenes.gaussian(*sigmas))


def written(path, shape):
    return zarr.open_array(path / "0", mode="r")[:].astype(float).reshape(shape)


def assert_commands_give_the_pictures(page, run, folder, before, nodata=None):
    for number, result in enumerate(page.results):
        run(result["command"] + " --overwrite --levels 1")
        after = written(folder / shlex.split(result["command"])[3], before.shape)
        after[after == nodata] = np.nan
        for spot in page.spots:
            page.assert_shows(spot, spot["before"], before)
            page.assert_shows(spot, spot["after"][number], after)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_each_command_writes_the_pixels_shown(tmp_path, preview, run):
    image = blurred((270, 1100), 1.5, 1.5)
    source = tmp_path / "it's a $file; -x.tif"
    tifffile.imwrite(source, image)
    page = preview(source, "--psf", "gaussian:1.5", *QUICK_RL, "--strength", "1.5", steps=(2,))
    assert [(r["method"], r["label"]) for r in page.results] == [
        ("richardson-lucy", "strength 1.5"),
        ("richardson-lucy", "strength 3"),
        ("wiener", "strength 1.5"),
        ("wiener", "strength 3"),
    ]
    assert len(page.spots) == 3
    assert_commands_give_the_pictures(page, run, tmp_path, image[None, None])


def test_a_command_names_the_smaller_tile_that_the_preview_used(tmp_path, preview, run):
    image = blurred((700, 1100), 1, 1)
    tifffile.imwrite("in.tif", image)
    options = (
        "--method",
        "richardson-lucy",
        "--iterations",
        "2",
        "--region",
        "y=400:600,x=400:600",
    )
    page = preview(tmp_path / "in.tif", "--psf", "gaussian:1", *options, others=())
    assert "--tile 512" in page.results[0]["command"]
    assert_commands_give_the_pictures(page, run, tmp_path, image[None, None])


def test_fits_that_share_a_sample_equal_those_of_separate_runs(tmp_path, preview, run):
    image = blurred((72, 80), 1, 1)
    tifffile.imwrite("in.tif", image)
    page = preview(tmp_path / "in.tif", "--psf", "gaussian:1", others=("sar",), steps=(2,))
    assert [result["method"] for result in page.results] == ["auto", "auto", "sar", "sar"]
    assert_commands_give_the_pictures(page, run, tmp_path, image[None, None])


def test_with_no_psf_a_narrower_and_a_wider_one_are_shown(tmp_path, preview, run):
    image = blurred((128, 128), 1.5, 1.5)
    tifffile.imwrite("in.tif", image)
    page = preview(tmp_path / "in.tif", widths=(0.8, 1.15))
    assert [result["label"].partition(", ")[2] for result in page.results] == [
        "",
        "PSF at 80% of its width",
        "PSF at 115% of its width",
        "",
    ]
    assert_commands_give_the_pictures(page, run, tmp_path, image[None, None])


def test_stack_of_channels_with_a_3d_psf(tmp_path, preview, run):
    image = np.stack([blurred((12, 40, 48), 1, 1, 1, seed=seed) * (1 + seed) for seed in (0, 1)])
    tifffile.imwrite(tmp_path / "in.ome.tif", image, metadata={"axes": "CZYX"})
    page = preview(tmp_path / "in.ome.tif", "--psf", "gaussian:1,1,1", *QUICK_RL, others=())
    assert [spot["depth"] for spot in page.spots] == [12]
    assert_commands_give_the_pictures(page, run, tmp_path, image)


def test_nodata_is_transparent_and_options_are_carried_over(tmp_path, preview, run):
    image = blurred((90, 100), 1, 1).astype("int16")
    image[20:40, 30:70] = -9999
    tifffile.imwrite(tmp_path / "in.tif", image)
    options = ("--method", "wiener", "--nodata", "-9999", "--dtype", "float32")
    page = preview(tmp_path / "in.tif", "--psf", "gaussian:1", *options, "--region", "y=10:50")
    (spot,) = page.spots
    assert spot["holes"] and spot["scales"][0][0] > -1000
    assert spot["box"] == {"y": 10, "x": 0, "height": 40, "width": 100}
    assert page.overview["box"]["height"] == 90
    before = np.where(image == -9999, np.nan, image)[None, None]
    assert_commands_give_the_pictures(page, run, tmp_path, before, nodata=-9999)


@pytest.mark.parametrize("blend", ["feather", "crop"])
@pytest.mark.parametrize(("shape", "sigmas"), [((2, 70, 80), (1, 1)), ((20, 40, 40), (1, 1, 1))])
def test_a_window_across_tiles_has_the_bits_of_the_run(tmp_path, blend, shape, sigmas):
    tifffile.imwrite("in.tif", blurred(shape, 1, 1, 1), metadata={"axes": "ZYX"})
    tile = (12, 32, 32)[-len(sigmas) :]
    options = {"method": "richardson-lucy", "iterations": 2, "tile": tile, "blend": blend}
    psf = scenes.gaussian(*sigmas)
    tilerestore.restore_file("in.tif", "out.zarr", psf, save_model="model.json", **options)
    source, model = open_source("in.tif"), read_model("model.json")
    plan = Planner(source, model, source.info.dtype, NO_STEPS, blend).plan(2**32, tile)
    windows = ExactWindows(Restoration(source, model, plan, source.info.dtype))
    volume = (slice(1, shape[0]), slice(20, 39), slice(5, 36))
    window = (slice(0, 1), slice(0, 1), *volume)
    expected = written(tmp_path / "out.zarr", shape)[volume]
    np.testing.assert_array_equal(windows.read(window), expected)
    untiled = dataclasses.replace(plan, tile=source.info.shape, overlap=(0,) * 5)
    other = ExactWindows(Restoration(source, model, untiled, source.info.dtype)).read(window)
    assert not np.array_equal(other, expected)


@pytest.mark.parametrize(
    ("output", "extra"), [("out.zarr", []), ("out.tif", []), ("out.zarr", ["--dry-run"])]
)
def test_report_shows_the_region_as_written(tmp_path, run, read_page, output, extra):
    image = blurred((2, 80, 90), 0.1, 1, 1)
    tifffile.imwrite("in.tif", image, metadata={"axes": "CYX"})
    options = ["--psf", "gaussian:1", "--method", "wiener"]
    run(["restore", "in.tif", "whole.zarr", *options])
    region = ["--region", "c=1:2,y=7:60,x=30:90"]
    run(["restore", "in.tif", output, *options, *region, "--report", "job.html", *extra])
    page = read_page(tmp_path / "job.html")
    (spot,) = page.spots
    assert spot["region"] == "y=7:60,x=30:90"
    page.assert_shows(spot, spot["after"][0], written(tmp_path / "whole.zarr", (2, 1, 80, 90))[1:])
    assert ("done" in dict(page.facts)) != bool(extra)
    assert page.layers[0]["evidence"]["noise"] == pytest.approx(4, rel=0.3)


def test_report_of_a_pipeline_shows_the_corrected_output(tmp_path, read_page):
    tifffile.imwrite("in.tif", blurred((60, 60), 1, 1))
    options = {"psf": scenes.gaussian(1, 1), "method": "wiener", "report": "{stem}.html"}
    tilerestore.Pipeline("in.tif", "{stem}.zarr", restore=options, correct={"offset": 50}).run()
    page = read_page(tmp_path / "in.html")
    (spot,) = page.spots
    page.assert_shows(spot, spot["after"][0], written(tmp_path / "in.zarr", (1, 1, 60, 60)))
    assert spot["residuals"] == [None] and "no residual" in page.notes[0]


def test_report_of_a_saved_model_says_that_it_lacks_the_psf(tmp_path, run, read_page):
    tifffile.imwrite("in.tif", blurred((60, 60), 1, 1))
    run("tilerestore restore in.tif a.zarr --psf gaussian:1 --method wiener --save-model m.json")
    run("tilerestore restore in.tif b.zarr --model m.json --report job.html")
    page = read_page(tmp_path / "job.html")
    assert "give --psf" in page.notes[0]
    page.assert_shows(
        page.spots[0], page.spots[0]["after"][0], written(tmp_path / "a.zarr", (1, 1, 60, 60))
    )
