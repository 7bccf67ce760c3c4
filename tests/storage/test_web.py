"""Web servers that are within their rights, but unusual."""

import logging
import os

import numpy as np
import pytest
import tifffile
import zarr
from servers import web  # noqa: F401

import tilerestore
from tilerestore.storage.urls import locate

# ruff: noqa: F811

PIXELS = np.arange(4096, dtype="u2").reshape(64, 64)


def test_a_url_is_sent_as_it_was_given_and_is_not_logged(web, caplog):
    caplog.set_level(logging.INFO)
    (web.folder / "o/a").mkdir(parents=True)
    (web.folder / "o/a/b+c=d.tif").write_bytes(b"1234")
    target = "/o//a%2Fb%2bc=d.tif?sig=hush%2f%3D+/&x=[1]"
    file = locate(web.url + target)
    assert (file.name, file.read(1, 2), web.asked) == ("b+c=d.tif", b"23", [target])
    assert not file.sibling("b #.xml").exists()
    assert web.asked[-1].startswith("/o//a%2Fb%20%23.xml?sig") and "hush" not in caplog.text


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize(("field", "value"), [("lengths", False), ("missing", 400)])
def test_no_content_length_or_a_400_for_sidecars(web, ranges, field, value):
    web.ranges = ranges
    setattr(web, field, value)
    tifffile.imwrite(web.folder / "a.tif", PIXELS, tile=(16, 16))
    np.testing.assert_array_equal(tilerestore.open(f"{web.url}/a.tif"), PIXELS)
    assert locate(f"{web.url}/a.tif").stat()[0] == (web.folder / "a.tif").stat().st_size


def test_a_date_that_is_always_now_is_ignored(web):
    web.dates = "now"
    (web.folder / "a").write_bytes(b"1234")
    assert locate(f"{web.url}/a").stat() == (4, "None 1970-01-01 00:00:00+00:00")


def test_a_true_date_counts_even_when_new_and_keeps_its_stored_form(web):
    web.dates = "file"
    (web.folder / "a").write_bytes(b"1234")
    assert "1970" not in locate(f"{web.url}/a").stat()[1]
    os.utime(web.folder / "a", (1_700_000_000, 1_700_000_000))
    assert locate(f"{web.url}/a").stat() == (4, "None 2023-11-14 22:13:20+00:00")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_403_is_an_absent_chunk_only_while_the_store_can_be_read(web, tmp_path, zarr_format):
    pixels = np.where(PIXELS < 2048, PIXELS, 0)
    zarr.create_array(web.folder / "a.zarr", data=pixels, chunks=(32, 32), zarr_format=zarr_format)
    web.missing, web.query = 403, "sig=1"
    url = f"{web.url}/a.zarr?sig=1"
    tilerestore.restore_file(url, tmp_path / "b.tif", "delta", method="pseudoinverse")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), pixels)
    image = tilerestore.open(url)
    np.testing.assert_array_equal(image, pixels)
    web.query = "sig=2"
    with pytest.raises(PermissionError):
        image.load()
