"""Large TIFFs: their own deflate, and the overviews that a COG's tasks store."""

import zlib

import imagecodecs
import numpy as np
import pytest
import rasterio
import scenes
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from tilerestore import restore_file
from tilerestore.formats.export import coding, deflate
from tilerestore.formats.export.sink import ExportedFormat


@settings(max_examples=60, deadline=None)
@given(st.integers(1, 80), st.integers(1, 600), st.floats(0, 4), st.integers(0, 999))
def test_other_decoders_read_it_and_it_is_small(height, width, digits, seed):
    pixels = np.random.default_rng(seed).laplace(0, 10**digits, (height, width)).astype("int16")
    stream = deflate.compress(pixels)
    assert zlib.decompress(stream) == pixels.tobytes()
    assert imagecodecs.deflate_decode(stream, out=pixels.nbytes) == pixels.tobytes()
    assert len(stream) < 1.2 * len(zlib.compress(pixels.tobytes(), 1)) + 300


def test_bytes_that_the_sample_lacked_are_kept():
    pixels = np.random.default_rng(0).integers(0, 64, (512, 512), "uint8")
    pixels[1::2] += 192
    stream = deflate.compress(pixels)
    assert len(stream) > pixels.nbytes  # so this is our code, made from the even rows
    assert zlib.decompress(stream) == pixels.tobytes()


def test_a_tile_with_repeats_is_searched_for_them():
    pixels = np.tile(np.random.default_rng(0).integers(0, 9999, (512, 16), "uint16"), 32)
    assert len(deflate.compress(pixels)) < 0.6 * pixels.nbytes  # A code alone leaves 0.9.


@pytest.mark.parametrize(
    ("shape", "dtype", "tile"),
    [((1040, 1100), "uint16", 512), ((602, 1100), "float32", 256), ((520, 2112), "float32", 512)],
)
def test_a_cog_is_the_same_whoever_makes_its_overviews(tmp_path, monkeypatch, shape, dtype, tile):
    image = scenes.degrade(scenes.textured(shape), scenes.gaussian(1, 1)).astype(dtype)
    image[100:301, 51:700] = 0
    place = {"crs": "EPSG:32615", "transform": rasterio.Affine(2, 0, 5e5, 0, -2, 4e6), "nodata": 0}
    with rasterio.open(
        tmp_path / "in.tif", "w", "GTiff", *shape[::-1], 1, dtype=dtype, **place
    ) as file:
        file.write(image, 1)
    options = {"psf": "gaussian:1", "method": "wiener", "border": "constant", "tile": tile}
    with monkeypatch.context() as patch:
        patch.setattr(ExportedFormat, "stored_levels", lambda *_: 1)
        restore_file(tmp_path / "in.tif", tmp_path / "plain.tif", quiet=True, **options)
    monkeypatch.setattr(coding, "LARGE_IMAGE", 1)
    restore_file(tmp_path / "in.tif", tmp_path / "quick.tif", quiet=True, **options)
    with tifffile.TiffFile(tmp_path / "plain.tif") as plain:
        assert len(plain.pages) > 2
        for level, page in enumerate(plain.pages):
            chosen = {"overview_level": level - 1} if level else {}
            with rasterio.open(tmp_path / "quick.tif", **chosen) as quick:
                np.testing.assert_allclose(quick.read(1), page.asarray(), rtol=1e-6)
