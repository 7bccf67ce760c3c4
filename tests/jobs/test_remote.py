import json

import numpy as np
import obstore
import pytest
import rasterio
import tifffile
import zarr
from servers import ACCESS_KEY, SECRET_KEY, s3, web  # noqa: F401

import tilerestore
from tilerestore.formats.registry import open_source
from tilerestore.storage.urls import locate

# ruff: noqa: F811

OPTIONS = {"psf": "gaussian:1", "method": "wiener", "workers": 2, "levels": 2}


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """A folder with in.tif, and out.zarr restored from it on the disk."""
    folder = tmp_path_factory.mktemp("local")
    rows, columns = np.ogrid[:200, :600]
    scene = 1000 + 300 * np.sin(rows / 5) * np.cos(columns / 7)
    pixels = np.random.default_rng(0).poisson(scene).astype("u2")
    tifffile.imwrite(folder / "in.tif", pixels, tile=(64, 64), compression="zlib")
    tilerestore.restore_file(folder / "in.tif", folder / "out.zarr", **OPTIONS)
    return folder


def level_0(store):
    return zarr.open_group(store, mode="r")["0"][...]


def in_bucket(url):
    """For zarr-python, by a way that shares no code with ours."""
    store = obstore.store.S3Store.from_url(url, client_options={"allow_http": True})
    return zarr.storage.ObjectStore(store, read_only=True)


def all_bytes(folder):
    return b"".join((folder / key).read() for key in folder.walk())


def test_tiff_on_s3_to_zarr_on_s3_and_back_to_tiff(s3, local, tmp_path):
    locate(local / "in.tif").copy_to(locate(f"{s3}/in.tif"))
    report = tilerestore.restore_file(f"{s3}/in.tif", f"{s3}/out.zarr", **OPTIONS)
    np.testing.assert_array_equal(level_0(in_bucket(f"{s3}/out.zarr")), level_0(local / "out.zarr"))
    tilerestore.restore_file(
        f"{s3}/out.zarr", f"{s3}/copy.ome.tif", "delta", method="pseudoinverse", workers=2
    )
    assert "wiener, PSF gaussian:1" in open_source(f"{s3}/out.zarr").facts()["made by"]
    assert locate(s3).children() == ["copy.ome.tif", "in.tif", "out.zarr"]
    locate(f"{s3}/copy.ome.tif").copy_to(locate(tmp_path / "copy.tif"))
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "copy.tif"), level_0(local / "out.zarr")
    )
    written = all_bytes(locate(s3)) + json.dumps(report).encode()
    assert ACCESS_KEY.encode() not in written and SECRET_KEY.encode() not in written


def test_a_store_on_s3_is_replaced_only_on_request(s3, local):
    output = f"{s3}/out.zarr"
    locate(f"{output}/stale").write(b"1")
    with pytest.raises(tilerestore.InputError, match="not a zarr store"):
        tilerestore.restore_file(local / "in.tif", output, overwrite=True, **OPTIONS)
    locate(f"{output}/.zgroup").write(b'{"zarr_format": 2}')
    with pytest.raises(tilerestore.InputError, match="overwrite=True"):
        tilerestore.restore_file(local / "in.tif", output, **OPTIONS)
    with pytest.raises(tilerestore.InputError, match="holds stale"):
        tilerestore.restore_file(local / "in.tif", output, overwrite=True, **OPTIONS)
    locate(f"{output}/stale").remove()
    tilerestore.restore_file(local / "in.tif", output, overwrite=True, **OPTIONS)
    assert sorted(locate(output).walk()) == sorted(locate(local / "out.zarr").walk())
    np.testing.assert_array_equal(level_0(in_bucket(output)), level_0(local / "out.zarr"))


@pytest.mark.parametrize("ranges", [True, False])
def test_tiff_behind_a_signed_url(web, local, tmp_path, ranges, capfd):
    web.ranges, web.query, web.login = ranges, "Signature=hush", "me:hush"
    locate(local / "in.tif").copy_to(locate(web.folder / "in.tif"))
    url = f"{web.url.replace('//', '//me:hush@')}/in.tif?{web.query}"
    out = tmp_path / "job"
    tilerestore.restore_file(url, out / "a.zarr", report=out / "a.json", quiet=False, **OPTIONS)
    np.testing.assert_array_equal(level_0(out / "a.zarr"), level_0(local / "out.zarr"))
    assert b"hush" not in all_bytes(locate(out)) + "".join(capfd.readouterr()).encode()


def test_a_window_of_a_remote_geotiff_fetches_little(web):
    pixels = np.random.default_rng(0).integers(0, 9999, (1, 2304, 2304), "u2")
    profile = {"width": 2304, "height": 2304, "count": 1, "dtype": "uint16", "tiled": True}
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500, 0, -10, 4000)}
    with rasterio.open(web.folder / "a.tif", "w", **profile, **place) as file:
        file.write(pixels)
    array = tilerestore.open(f"{web.url}/a.tif")
    np.testing.assert_array_equal(array[-9:, -9:], pixels[0, -9:, -9:])
    assert array.x[0] == 505 and sum(web.sent) < pixels.nbytes / 10
