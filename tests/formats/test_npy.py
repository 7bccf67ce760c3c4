import pickle
import tracemalloc

import numpy as np
import pytest

from tilerestore.errors import InputError
from tilerestore.formats.common import raw
from tilerestore.formats.registry import open_source


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["u1", ">u2", ">f8"])
@pytest.mark.parametrize(("gap", "request_bytes"), [(0, 64), (0, 1 << 20), (1 << 20, 1 << 20)])
def test_windows_in_any_order(tmp_path, monkeypatch, order, dtype, gap, request_bytes):
    monkeypatch.setattr(raw, "_LOCAL_GAP", gap)
    monkeypatch.setattr(raw, "LARGEST_REQUEST", request_bytes)
    pixels = np.random.default_rng(0).integers(0, 200, (4, 11, 13, 3)).astype(dtype, order=order)
    with (tmp_path / "no-suffix").open("wb") as file:
        np.save(file, pixels)
    source = pickle.loads(pickle.dumps(open_source(tmp_path / "no-suffix", axes="ZYXC")))
    got = source.read((slice(0, 1), slice(1, 3), slice(1, 4), slice(2, 9), slice(5, 13)))
    assert got.dtype.isnative and source.info.axes == "zyxc"
    np.testing.assert_array_equal(got[0], np.moveaxis(pixels, 3, 0)[1:3, 1:4, 2:9, 5:13])


def test_a_window_of_a_wide_file_costs_only_itself(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "u2", (256, 100_000))
    source = open_source(tmp_path / "a.npy")
    tracemalloc.start()
    pixels = source.read((*[slice(0, 1)] * 3, slice(0, 256), slice(500, 756)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * pixels.nbytes


@pytest.mark.parametrize("kept", [7, 40, 500])
def test_truncated(tmp_path, kept):
    np.save(tmp_path / "a.npy", np.ones((20, 20)))
    (tmp_path / "a.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:kept])
    with pytest.raises(InputError, match="truncated"):
        open_source(tmp_path / "a.npy")


@pytest.mark.parametrize("dtype", [bool, complex, object, "U3", [("a", "u1")]])
def test_not_intensities(tmp_path, dtype):
    np.save(tmp_path / "a.npy", np.zeros((5, 5), dtype))
    with pytest.raises(InputError, match="not intensities"):
        open_source(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "does not exist"), (b"", "empty"), (b"<?xml?><a/>", "not an image")],
)
def test_files_that_are_no_image(tmp_path, content, message):
    if content is not None:
        (tmp_path / "a.npy").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.npy.*{message}"):
        open_source(tmp_path / "a.npy")
