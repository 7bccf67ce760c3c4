"""The manual's snippets run, and its links lead somewhere."""

import os
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scenes
import tifffile
from running import cli, read

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blurred = scenes.degrade(scenes.textured((96, 96)), scenes.gaussian(2, 2))
    tifffile.imwrite("mosaic.tif", blurred.round().astype("uint16"))
    command = snippets(PAGES[0], "sh")[0].splitlines()[1]
    assert cli(*shlex.split(command)[1:]).returncode == 0
    exec(snippets(PAGES[0], "python")[0], names := {})
    np.testing.assert_array_equal(read("sharp.zarr"), read("sharp.ome.tif"))
    np.testing.assert_allclose(names["lazy"], read("sharp.zarr"), atol=0.51)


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
