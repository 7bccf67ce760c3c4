"""Our own report or model may be replaced; --overwrite replaces one image; no input, ever."""

import os

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from running import WIENER

from tilerestore import InputError, restore, restore_file


@pytest.fixture(autouse=True)
def folder(pixels, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", pixels[:64, :64])
    return tmp_path


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def assert_refused(folder, words, function, *arguments, **options):
    before = contents(folder)
    with pytest.raises(InputError, match=words):
        function(*arguments, **WIENER | options)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("option", "name"), [("report", "a.json"), ("report", "a.html"), ("save_model", "a.json")]
)
def test_a_report_or_model_replaces_only_its_own_kind(folder, option, name):
    options = {option: name, "overwrite": True}
    for _ in range(2):
        restore_file("in.tif", "out.zarr", **WIENER, **options)
    (folder / name).write_text('{"PixelSize": 0.11}')
    assert_refused(folder, "never", restore_file, "in.tif", "out.zarr", **options, dry_run=True)


def test_an_arrays_model_does_not_replace_an_image(folder, pixels):
    assert_refused(folder, "never replaced", restore, pixels, save_model="in.tif")


@pytest.mark.parametrize("extra", ["notes.txt", "labels/cells/zarr.json", "0/notes.txt", "7/c/0"])
def test_overwrite_keeps_a_store_that_holds_more_than_its_image(folder, extra):
    restore_file("in.tif", "out.zarr", **WIENER)
    (folder / "out.zarr" / extra).parent.mkdir(parents=True, exist_ok=True)
    (folder / "out.zarr" / extra).write_text("{}")
    assert_refused(folder, "nothing else", restore_file, "in.tif", "out.zarr", overwrite=True)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_overwrite_replaces_our_store_with_its_mask_and_coordinates(folder, pixels, version):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500, 0, -10, 4000)}
    with rasterio.open("geo.tif", "w", "GTiff", 64, 64, 1, dtype="uint16", **place) as file:
        file.write(pixels[:64, :64], 1)
        file.write_mask(np.tri(64, dtype=bool))
    restore_file("geo.tif", "out.zarr", **WIENER, zarr_version=version, levels=2)
    (folder / "out.zarr/.DS_Store").touch()
    restore_file("in.tif", "out.zarr", **WIENER, overwrite=True)
    assert list(zarr.open_group("out.zarr", mode="r")) == ["0"]


@pytest.mark.usefixtures("links")
def test_an_input_is_known_by_any_of_its_names(folder, pixels, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(folder))
    tifffile.imwrite("psf.tif", np.ones((3, 3), "f4"))
    zarr.create_array("raw.zarr", data=pixels[:64, :64])
    os.link("in.tif", "hard.tif")
    os.symlink("in.tif", "soft.tif")
    os.symlink("raw.zarr", "link.zarr", target_is_directory=True)
    for source, output, options in (
        ("in.tif", "psf.tif", {"psf": "~/psf.tif"}),
        ("~/in.tif", "in.tif", {}),
        ("soft.tif", "in.tif", {}),
        ("in.tif", "hard.tif", {}),
        ("link.zarr", "raw.zarr", {}),
        ("raw.zarr", "link.zarr/c/out.zarr", {}),
        ("raw.zarr", "out.zarr", {"report": "link.zarr/report.json"}),
    ):
        assert_refused(folder, "the input", restore_file, source, output, **options, overwrite=True)
