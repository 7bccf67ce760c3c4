import os
import pickle
import traceback

import numpy as np
import pytest
import xarray as xr
from cloud_mocks import az, cloud, gs  # noqa: F401
from servers import moto_put, s3, web  # noqa: F401

from tilerestore.core.windows import whole
from tilerestore.errors import InputError
from tilerestore.formats.registry import open_source, output_format
from tilerestore.storage import remote as base
from tilerestore.storage.urls import file_url_path, locate

# ruff: noqa: F811

DATA = bytes(range(256)) * 4


@pytest.fixture(params=["disk", "s3", "gs", "az"])
def folder(request, tmp_path):
    return (
        locate(tmp_path if request.param == "disk" else request.getfixturevalue(request.param))
        / "top"
    )


def assert_reads_ranges(file):
    assert file.read() == DATA
    assert file.read(10, 5) == DATA[10:15]
    assert file.read(1000) == file.read(1000, 500) == file.read(-24) == DATA[1000:]
    assert file.read(-5000) == DATA
    assert file.read(5000, 4) == file.read(3, 0) == b""
    assert file.stat()[0] == len(DATA)


def test_a_file_is_read_by_range_after_pickling(folder):
    (folder / "a b/ü+1%20.bin").write(DATA)
    assert_reads_ranges(pickle.loads(pickle.dumps(folder / "a b/ü+1%20.bin")))


def test_folders_are_listed_and_removed_without_their_namesakes(folder):
    for key in ("out/a", "out/b/c", "out.partial/d"):
        (folder / key).write(b"1")
    out = folder / "out"
    assert (sorted(out.walk()), out.children()) == (["a", "b/c"], ["a", "b"])
    assert out.exists() and not out.is_file() and (out / "a").is_file()
    out.remove()
    out.remove()
    assert not out.exists()
    assert list(out.sibling("out.partial").walk()) == ["d"]
    with pytest.raises(FileNotFoundError):
        (out / "a").read()


def test_copies_between_kinds_of_storage(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(base, "PIECE_BYTES", 300)
    (tmp_path / "first").write_bytes(DATA)
    locate(tmp_path / "first").copy_to(folder / "second")
    (folder / "second").copy_to(folder / "third")
    (folder / "third").copy_to(locate(tmp_path / "new/last"))
    assert (tmp_path / "new/last").read_bytes() == DATA


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    file = locate(tmp_path / "file")
    file.write(b"old")
    with pytest.raises(TypeError):
        file.write("not bytes")
    assert (file.read(), os.listdir(tmp_path)) == (b"old", ["file"])


@pytest.mark.usefixtures("links")
def test_removing_a_link_spares_its_target(tmp_path):
    locate(tmp_path / "real/file").write(b"1")
    (tmp_path / "link").symlink_to(tmp_path / "real")
    locate(tmp_path / "link").remove()
    assert os.listdir(tmp_path) == ["real"] and (tmp_path / "real/file").exists()


@pytest.mark.parametrize("ranges", [True, False])
def test_a_web_server_with_or_without_ranges(web, ranges):
    web.ranges = ranges
    (web.folder / "a b").write_bytes(DATA)
    file = locate(f"{web.url}/a%20b")
    assert_reads_ranges(file)
    stamp = file.stat()
    (web.folder / "a b").write_bytes(b"changed")
    assert file.stat() != stamp and file.read(1, 3) == b"han"
    assert not file.sibling("other").exists()
    with pytest.raises(InputError, match="Cannot write"):
        output_format(file.sibling("out.zarr"))


def test_a_web_file_is_copied_to_s3(web, s3, monkeypatch):
    monkeypatch.setattr(base, "PIECE_BYTES", 300)
    (web.folder / "file").write_bytes(DATA)
    locate(f"{web.url}/file").copy_to(locate(f"{s3}/file"))
    assert locate(f"{s3}/file").read() == DATA


@pytest.mark.parametrize("status", [400, 401, 403, 404, 500])
def test_a_signed_url_works_and_shows_no_secret(web, status):
    web.query, web.login = "Signature=hush%2Fhush&Expires=1", "me:p@ss-hush"
    (web.folder / "file").write_bytes(DATA)
    file = locate(f"{web.url.replace('//', '//me:p%40ss-hush@')}/file?{web.query}")
    assert file.read(0, 4) == DATA[:4]
    shown = [str(file), repr(file), str(file.stat())]
    web.failure = status
    with pytest.raises(OSError, match=str(status) if status != 404 else "exist") as caught:
        file.read()
    assert caught.value.__context__ is None
    assert "hush" not in "".join(shown + traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    "url", ["s3://key:hush@bucket/a", "s3://bucket/a?hush", "ftp://me:hush@h/a", "http://me:hush/a"]
)
def test_a_bad_url_is_refused_without_being_repeated(url):
    with pytest.raises(InputError) as caught:
        locate(url)
    assert "hush" not in str(caught.value)


def test_a_public_bucket_needs_no_keys(s3, monkeypatch):
    bucket = s3.removeprefix("s3://")
    moto_put(f"{bucket}/public", DATA, {"x-amz-acl": "public-read"})
    locate(f"{s3}/private").write(DATA)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert locate(f"{s3}/public").read(0, 4) == DATA[:4]
    with pytest.raises(PermissionError, match="credentials"):
        locate(f"{s3}/private").read()


@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("file:///C:/My%20data/a.tif", "C:/My data/a.tif"),
        ("file://localhost/c%3A/a.tif", "c:/a.tif"),
        ("file://C:/a.tif", "C:/a.tif"),
        ("file://server/share/a.tif", "//server/share/a.tif"),
        ("file:////server/share/a.tif", "//server/share/a.tif"),
    ],
)
def test_file_urls_of_windows(url, path):
    assert file_url_path(url, windows=True) == path


def test_a_missing_bucket_is_an_input_error(s3):
    with pytest.raises(InputError, match="does not exist"):
        open_source(f"{s3}-missing/image.tif")


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_and_npy_on_a_web_server(web, zarr_format):
    pixels = np.arange(600, dtype="u2").reshape(20, 30)
    np.save(web.folder / "a.npy", pixels)
    dataset = xr.Dataset({"dem": (("y", "x"), pixels)}, {"x": np.arange(30) * 2.0})
    dataset.to_zarr(web.folder / "a.zarr", zarr_format=zarr_format)
    for name in ("a.npy", "a.zarr"):
        source = open_source(f"{web.url}/{name}")
        np.testing.assert_array_equal(source.read(whole(source.info.shape))[0, 0, 0], pixels)
        assert source.fingerprint() == open_source(f"{web.url}/{name}").fingerprint()
    assert source.info.scale("x").step == 2
