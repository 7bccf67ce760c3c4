import contextlib

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from tiff_files import UTM, everything, noise, write_geo

from tilerestore.errors import InputError
from tilerestore.formats.registry import open_source

KINDS = {
    "pages": {"metadata": None},
    "compressed pages": {"metadata": None, "compression": "lzw", "rowsperstrip": 8},
    "shaped": {},
    "tiles": {"tile": (16, 16), "bigtiff": True},
    "imagej": {"imagej": True},
    "imagej with one directory": {"imagej": True, "truncate": True},
    "ome": {"ome": True},
}


@pytest.mark.parametrize(
    ("pixels", "options", "cause"),
    [
        (noise((8, 9), "u1"), {"colormap": np.zeros((3, 256), "u2")}, "indexed colour"),
        (noise((8, 9), bool), {}, "1-bit"),
        (noise((8, 9), "complex64"), {}, "complex"),
        (noise((8, 9, 3), "u1"), {"photometric": "cielab"}, "Convert it to RGB"),
    ],
)
def test_what_is_no_intensity(tmp_path, pixels, options, cause):
    tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
    with pytest.raises(InputError, match=rf"a\.tif.*{cause}"):
        open_source(tmp_path / "a.tif")


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_cut_anywhere_is_refused_on_opening(tmp_path, kind, caplog):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise((5, 20, 24)), **KINDS[kind])
    content = path.read_bytes()
    for length in range(9, len(content) - 32, 97):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="truncated"):
            open_source(path)
    assert not caplog.records


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("note", ['{"shape": [5, 8, 9]}', "ImageJ=1.53\nimages=5\nslices=5\n"])
def test_fewer_pages_than_promised(tmp_path, note, compression):
    options = {"description": note, "metadata": None, "compression": compression}
    tifffile.imwrite(tmp_path / "a.tif", noise((2, 8, 9)), **options)
    with pytest.raises(InputError, match="truncated"):
        open_source(tmp_path / "a.tif")


def test_a_cut_geotiff(tmp_path):
    path = write_geo(tmp_path / "a.tif", noise((1, 600, 40)), driver="COG", **UTM)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        open_source(path)


def test_a_file_whose_writer_died(tmp_path):
    def tiles():
        yield noise((16, 16))
        raise RuntimeError

    with contextlib.suppress(RuntimeError):
        tifffile.imwrite(tmp_path / "a.tif", tiles(), shape=(32, 32), dtype="u2", tile=(16, 16))
    with pytest.raises(InputError, match="truncated"):
        open_source(tmp_path / "a.tif")


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"tile": (16, 16)}])
@pytest.mark.parametrize("side", [10**6, 2**31])
def test_an_absurd_size(tmp_path, options, side):
    tifffile.imwrite(tmp_path / "a.tif", noise((32, 32)), metadata=None, **options)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            if name in file.pages[0].tags:
                file.pages[0].tags[name].overwrite(side)
    with pytest.raises(InputError, match="damaged"):
        open_source(tmp_path / "a.tif")


def test_an_absurd_count_of_planes(tmp_path):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, noise((8, 9)))
    tifffile.tiffcomment(
        path, tifffile.tiffcomment(path).replace('SizeT="1"', 'SizeT="2000000000"')
    )
    with pytest.raises(InputError, match="limit"):
        open_source(path)


def test_a_damaged_tile_is_named(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((32, 32)), tile=(16, 16), compression="zlib")
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:-50] + bytes(50))
    with pytest.raises(InputError, match="tile 3"):
        everything(tmp_path / "a.tif")


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=200)
@given(st.sampled_from(sorted(KINDS)), st.integers(8, 400), st.integers(0, 255))
def test_a_damaged_header_is_read_or_refused(tmp_path_factory, kind, place, value):
    path = tmp_path_factory.mktemp("damaged") / "a.tif"
    tifffile.imwrite(path, noise((2, 20, 24)), **KINDS[kind])
    content = bytearray(path.read_bytes())
    content[place] = value
    path.write_bytes(content)
    try:
        source = open_source(path)
        assert source.read((slice(0, 1),) * 5).dtype == source.info.dtype
    except InputError as error:
        assert "a.tif" in str(error)
