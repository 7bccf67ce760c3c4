import pickle

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from tilerestore.core.windows import cells, clip, whole
from tilerestore.storage.chunks import ChunkedArray
from tilerestore.storage.codecs import COMPRESSIONS, crc32c
from tilerestore.storage.urls import locate


@given(st.data())
def test_zarr_python_and_we_read_what_was_written(tmp_path_factory, data):
    sides = data.draw(
        st.lists(st.tuples(*[st.integers(1, n) for n in (9, 4, 3)]), min_size=1, max_size=3)
    )
    shape, chunk, factors = zip(*sides, strict=True)
    zarr_format, sharded = data.draw(st.sampled_from([(2, False), (3, False), (3, True)]))
    shard = tuple(map(int, np.multiply(chunk, factors))) if sharded else None
    dtype, fill = data.draw(st.sampled_from([("u1", 0), (">i2", -9), ("f4", np.nan), ("?", False)]))
    compression = data.draw(st.sampled_from(list(COMPRESSIONS)))
    folder = tmp_path_factory.mktemp("array")
    array = ChunkedArray(locate(folder), shape, dtype, chunk, shard, fill, compression, zarr_format)
    pixels = np.random.default_rng(0).integers(0, 100, shape).astype(dtype)
    pixels[: shape[0] // 2] = fill
    for _, extent in cells(whole(shape), shard or chunk):
        array.write(clip(extent, shape), pixels[extent])
    window = tuple(slice(data.draw(st.integers(0, n - 1)), n) for n in shape)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(array)).read(window), pixels[window])
    array.write_metadata()
    np.testing.assert_array_equal(zarr.open_array(folder, mode="r")[...], pixels)


def test_chunks_of_fill_are_not_stored_and_replace_what_was(tmp_path):
    array = ChunkedArray(locate(tmp_path), (4, 8), "f4", (4, 4))
    array.write(whole((4, 8)), np.ones((4, 8), "f4"))
    array.write(whole((4, 8)), np.repeat([[0.0, -0.0]], 4, 1).repeat(4, 0).astype("f4"))
    assert list(locate(tmp_path).walk()) == ["c/0/1"]
    assert np.signbit(array.read(whole((4, 8))))[0].tolist() == [False] * 4 + [True] * 4


def test_writes_that_would_lose_pixels_are_refused(tmp_path):
    array = ChunkedArray(locate(tmp_path), (8, 8), "u2", (2, 2), (4, 4))
    with pytest.raises(ValueError, match="whole blocks"):
        array.write(whole((2, 4)), np.ones((2, 4), "u2"))
    with pytest.raises(ValueError, match="does not fit"):
        array.write(whole((4, 4)), np.ones((4, 4), "f4"))


@pytest.mark.parametrize("shard", [None, (64, 64)])
@pytest.mark.parametrize("kept", [0, 10, 100])
def test_a_cut_file_is_an_error(tmp_path, shard, kept):
    array = ChunkedArray(locate(tmp_path), (64, 64), "u2", (32, 32), shard)
    array.write(whole((64, 64)), np.random.default_rng(0).integers(0, 999, (64, 64), "u2"))
    file = tmp_path / "c/0/0"
    file.write_bytes(file.read_bytes()[:kept])
    with pytest.raises(OSError, match="damaged"):
        array.read(whole((64, 64)))


def test_the_default_codec_is_about_as_small_as_zarrs(tmp_path):
    pixels = np.random.default_rng(0).normal(900, 30, (512, 512)).astype("u2")
    ChunkedArray(locate(tmp_path / "a"), (512, 512), "u2", (512, 512)).write(
        whole((512, 512)), pixels
    )
    zarr.create_array(tmp_path / "b", data=pixels, chunks=(512, 512))
    assert (tmp_path / "a/c/0/0").stat().st_size < 1.2 * (tmp_path / "b/c/0/0").stat().st_size


def test_the_checksum_of_rfc_3720():
    assert crc32c(bytes(32)) == bytes.fromhex("aa36918a")
