import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from tiff_files import everything, noise, write_geo

from tilerestore.core.windows import whole
from tilerestore.errors import InputError, RestoreWarning
from tilerestore.formats.registry import open_source


@settings(max_examples=150)
@given(st.data())
def test_any_window_of_any_layout(tmp_path_factory, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    z, c, y, x = pick(1, 3), pick(1, 2, 5), pick(1, 16, 37), pick(2, 32, 45)
    truth = noise((1, c, z, y, x), pick("u1", "i2", "u4", "f4", "f8", "i8", "f2"))
    planar = pick("contig", "separate")
    stored = truth[0].transpose((1, 2, 3, 0) if planar == "contig" else (1, 0, 2, 3))
    axes = "ZYXS" if planar == "contig" else "ZSYX"
    if c == 1:
        stored, axes, planar = truth[0, 0], "ZYX", None
    path = tmp_path_factory.mktemp("layout") / "a.tif"
    tifffile.imwrite(
        path,
        stored,
        photometric="minisblack",
        planarconfig=planar,
        metadata={"axes": axes},
        byteorder=pick("<", ">"),
        bigtiff=pick(False, True),
        compression=pick(None, "lzw", "zstd"),
        **pick({}, {"rowsperstrip": 5}, {"tile": (16, 32)}),
    )
    starts = [data.draw(st.integers(0, n - 1)) for n in truth.shape]
    window = tuple(
        slice(a, data.draw(st.integers(a + 1, n))) for a, n in zip(starts, truth.shape, strict=True)
    )
    np.testing.assert_array_equal(open_source(path).read(window), truth[window], strict=True)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("samples", [1, 3])
def test_a_wide_single_strip_is_read_by_rows(tmp_path, order, samples):
    truth = noise((40, 30_000, samples))
    tifffile.imwrite(tmp_path / "a.tif", truth.squeeze(), byteorder=order)
    source = open_source(tmp_path / "a.tif")
    tracemalloc.start()
    part = source.read(
        (*whole((1,)), slice(samples - 1, samples), *np.s_[0:1, 3:33, 20_000:20_100])
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(part[0, 0, 0], truth[3:33, 20_000:20_100, -1])
    assert peak < 100_000
    assert source.block == (1, 1, 1, 1, 1)


def test_block_is_what_a_read_decodes(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((50, 70, 3)), compression="lzw", rowsperstrip=8)
    assert open_source(tmp_path / "a.tif").block == (1, 3, 1, 8, 70)


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "jpeg", "tile": (32, 32)},
        {"compression": "jpeg2000", "tile": (32, 32)},
        {"compression": "png", "rowsperstrip": 7},
        {"compression": "deflate", "predictor": True},
        {"volumetric": True, "tile": (2, 16, 16)},
    ],
)
def test_codecs_agree_with_tifffile(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", noise((5, 40, 50, 3), "u1"), photometric="rgb", **options)
    expected = np.moveaxis(tifffile.imread(tmp_path / "a.tif"), -1, 0)
    np.testing.assert_array_equal(everything(tmp_path / "a.tif")[0], expected)


def test_packed_twelve_bits(tmp_path):
    truth = noise((1, 9, 13)) * 30
    path = write_geo(tmp_path / "a.tif", truth, nbits=12)
    np.testing.assert_array_equal(everything(path)[0, :, 0], truth)
    assert open_source(path).info.significant_bits == 12


def test_uncompressed_luma_and_chroma_arrive_as_rgb(tmp_path):
    red = np.broadcast_to(np.uint8([76, 85, 255]), (8, 8, 3))
    tifffile.imwrite(tmp_path / "a.tif", red, photometric="ycbcr", subsampling=(1, 1))
    np.testing.assert_allclose(everything(tmp_path / "a.tif")[0, :, 0, 0, 0], [255, 0, 0], atol=2)


def test_channels_last_without_samples(tmp_path):
    truth = noise((12, 9, 5))
    tifffile.imwrite(tmp_path / "a.tif", truth, metadata={"axes": "YXC"})
    np.testing.assert_array_equal(everything(tmp_path / "a.tif")[0, :, 0], truth.transpose(2, 0, 1))


def test_four_planes_that_tifffile_took_for_colour(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((4, 8, 9)), photometric="rgb", planarconfig=2)
    with pytest.warns(RestoreWarning, match="RGBA.*--axes"):
        assert open_source(tmp_path / "a.tif").info.channel(3).is_alpha
    for axes, shape in (("ZYX", (1, 1, 4, 8, 9)), ("CYX", (1, 4, 1, 8, 9))):
        info = open_source(tmp_path / "a.tif", axes=axes).info
        assert (info.shape, info.channels, info.samples) == (shape, (), 1)


def test_pages_without_names_are_guessed(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((5, 8, 9)), metadata=None)
    assert open_source(tmp_path / "a.tif").info.guessed == "z"
    assert open_source(tmp_path / "a.tif", axes="TYX").info.shape == (5, 1, 1, 8, 9)


def test_sparse_tiles_are_nodata(tmp_path):
    truth = np.full((1, 64, 64), -5, "int16")
    truth[:, 20:30, 20:30] = 7
    tiling = {"tiled": True, "blockxsize": 16, "blockysize": 16}
    path = write_geo(tmp_path / "a.tif", truth, nodata=-5, sparse_ok=True, **tiling)
    with tifffile.TiffFile(path) as file:
        assert 0 in file.pages[0].databytecounts
    np.testing.assert_array_equal(everything(path)[0, 0], truth)


def test_a_pickled_source_is_small_and_shared_by_threads(tmp_path):
    truth = noise((512, 512))
    tifffile.imwrite(tmp_path / "a.tif", truth, tile=(16, 16), compression="zstd")
    recipe = pickle.dumps(open_source(tmp_path / "a.tif"))
    assert len(recipe) < 1500
    source = pickle.loads(recipe)
    windows = [(*whole((1, 1, 1)), slice(y, y + 64), slice(0, 512)) for y in range(0, 512, 64)]
    with ThreadPoolExecutor(4) as pool:
        rows = list(pool.map(source.read, windows))
    np.testing.assert_array_equal(np.concatenate(rows, axis=3).squeeze(), truth)


def test_a_worker_notices_a_file_that_changed(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 9)))
    recipe = pickle.dumps(open_source(tmp_path / "a.tif"))
    tifffile.imwrite(tmp_path / "a.tif", noise((9, 9)))
    with pytest.raises(InputError, match="has changed"):
        pickle.loads(recipe).read(whole((1, 1, 1, 8, 9)))


def test_a_plain_tiff_needs_no_gdal(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 9)))
    script = (
        "import sys; from tilerestore.formats.registry import open_source;"
        "open_source(sys.argv[1]);"
        "sys.exit('rasterio' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.tif"], check=True)
