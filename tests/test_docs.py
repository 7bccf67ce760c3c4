"""The manual's snippets run, and its links lead somewhere."""

import contextlib
import os
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import scenes
import tifffile
from running import cli, read

import tilerestore

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def follow(page):
    """Run the page's `tilerestore` commands in the current folder."""
    lines = "".join(snippets(ROOT / page, "sh")).replace("\\\n", "").splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("tilerestore ")]
    assert commands
    for command in commands:
        done = cli(*command)
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("samples")):
        return folder, runpy.run_path(str(ROOT / "examples/samples.py"))


@pytest.fixture
def truth(samples, tmp_path, monkeypatch):
    """Puts the walks' inputs into the current folder, and gives what they were made from."""
    shutil.copytree(samples[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return samples[1]


def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("examples")
    shutil.copy(ROOT / "examples/cells.tif", "examples")
    assert snippets(PAGES[0], "sh") == snippets(ROOT / "docs/index.md", "sh")
    follow("README.md")
    exec(snippets(PAGES[0], "python")[0], names := {})
    np.testing.assert_array_equal(read("sharp.zarr"), read("sharp.ome.tif"))
    np.testing.assert_allclose(names["lazy"], read("sharp.zarr"), atol=0.51)
    assert "estimated from the image" in Path("report.html").read_text("utf-8")


def test_the_walk_of_a_stack(truth):
    follow("docs/walk-stack.md")
    assert scenes.gain(110 + truth["specimen"], read("stack.ome.tif"), read("sharp.ome.tif")) > 1.5
    with tifffile.TiffFile("sharp.ome.tif") as file:
        assert 'PhysicalSizeZ="0.25"' in file.ome_metadata


def test_the_walk_of_a_slide(truth):
    follow("docs/walk-slide.md")
    assert scenes.gain(truth["tissue"], read("slide.tif"), read("sharp.ome.tif")) > 1
    with tifffile.TiffFile("sharp.ome.tif") as file:
        assert 'PhysicalSizeX="0.5"' in file.ome_metadata and file.series[0].axes == "YXS"


def test_the_walk_of_a_scene(truth):
    follow("docs/walk-scene.md")
    with rasterio.open("scene.tif") as before, rasterio.open("sharp.tif") as after:
        assert (after.crs, after.transform) == (before.crs, before.transform)
        np.testing.assert_array_equal(after.read_masks(), before.read_masks())
        valid = before.read_masks(1) > 0
        bands = (file.read()[:, valid] for file in (before, after))
        assert scenes.gain(truth["ground"][valid], *bands) > 6


def test_the_api_page_has_every_public_name():
    names = re.findall(r"::: tilerestore\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert {*names, "__version__"} == set(tilerestore.__all__)


def test_the_pipeline_page(pixels, tmp_path):
    page, field = ROOT / "docs/pipelines.md", pixels[:64, :64]
    (tmp_path / "batch.toml").write_text(snippets(page, "toml")[0])
    (tmp_path / "raw").mkdir()
    metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite(tmp_path / "raw/a.ome.tif", np.stack([field] * 2), metadata=metadata)
    for name, level in (("dark", 10), ("flat", 900)):
        tifffile.imwrite(tmp_path / f"{name}.tif", np.full_like(field, level))
    for command in snippets(page, "sh")[0].splitlines():
        done = cli(*shlex.split(command)[1:], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert {"a.json", "a.zarr"} < set(os.listdir(tmp_path / "out"))
