"""Guards, odd images, and what is left out."""

import numpy as np
import pytest
import scenes
import tifffile

from tilerestore import InputError, restore_file
from tilerestore.core.units import size_text
from tilerestore.preview import comparison

WIENER = ("--psf", "gaussian:1", "--method", "wiener")


@pytest.fixture
def source(tmp_path):
    image = scenes.degrade(scenes.textured((48, 48)), scenes.gaussian(1, 1))
    tifffile.imwrite(tmp_path / "in.tif", image)
    return tmp_path / "in.tif"


def test_only_an_earlier_preview_is_replaced_freely(source, preview):
    first = preview(source, *WIENER)
    assert preview(source, *WIENER, "--strength", "2").text != first.text
    first.path.write_text("<p>my notes</p>")
    with pytest.raises(InputError, match="--overwrite"):
        preview(source, *WIENER)
    assert first.path.read_text() == "<p>my notes</p>"
    assert preview(source, *WIENER, "--overwrite").results


def test_a_report_is_not_replaced_freely(source, preview, run):
    report = source.with_name("look.html")
    run(["restore", source, source.with_name("out.zarr"), *WIENER, "--report", report])
    with pytest.raises(InputError, match="not a preview"):
        preview(source, *WIENER)


def test_bad_destinations_are_refused(source, run):
    disguised, folder = source.rename(source.with_name("in.html")), source.with_name("folder.html")
    folder.mkdir()
    stored = disguised.read_bytes()
    for output, message in [(source, r"ends in \.html"), (disguised, "needs"), (folder, "folder")]:
        with pytest.raises(InputError, match=message):
            run(["preview", disguised, output, *WIENER, "--overwrite"])
    assert disguised.read_bytes() == stored
    assert sorted(path.name for path in source.parent.iterdir()) == ["folder.html", "in.html"]


@pytest.mark.parametrize(
    "image",
    [
        np.ones((1, 1), "uint8"),
        np.arange(6, dtype="uint8").reshape(2, 3),
        np.full((40, 600), 7, "uint16"),
        np.full((30, 600), np.nan, "float32"),
        np.random.default_rng(0).normal(size=(1, 700)) * 1e-20,
        np.random.default_rng(0).normal(1e20, 1e18, (700, 2)).astype("float32"),
    ],
    ids=["one pixel", "six pixels", "constant", "empty", "tiny row", "huge column"],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_odd_images_give_a_page(tmp_path, preview, image):
    np.save(tmp_path / "in.npy", image)
    page = preview(tmp_path / "in.npy", *WIENER, "--axes", "YX")
    for spot in page.spots:
        page.assert_shows(spot, spot["before"], image[None, None].astype(float))


def test_with_no_time_two_results_are_shown_and_the_rest_named(tmp_path, preview, monkeypatch):
    monkeypatch.setattr(comparison, "MIN_ALLOWANCE", 0)
    image = np.stack([scenes.textured((40, 40), seed) for seed in range(8)])
    tifffile.imwrite(tmp_path / "in.tif", image, metadata={"axes": "CYX"})
    page = preview(tmp_path / "in.tif", *WIENER, others=("sar",), steps=(2,), seconds=0)
    assert [result["method"] for result in page.results] == ["wiener", "wiener"]
    assert "1 of 8 channels" in page.notes[0] and "--region c=1:2" in page.notes[0]
    assert "quick: sar at strength 1 or strength 2." in page.notes[1]


def test_memory_and_disk_are_those_of_the_plan(source, preview):
    facts = dict(preview(source, *WIENER, "--workers", "1").results[0]["facts"])
    options = {"method": "wiener", "workers": 1, "dry_run": True}
    plan = restore_file(source, source.with_name("o.zarr"), "gaussian:1", **options)
    assert facts["Memory"] == size_text(plan.memory)
    assert facts["Disk"] == size_text(plan.output_bytes + plan.scratch_bytes)
