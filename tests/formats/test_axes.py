import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tilerestore.core.windows import whole
from tilerestore.errors import InputError
from tilerestore.formats.common.axes import name_axes


@pytest.mark.parametrize(
    ("shape", "names", "axes", "expected"),
    [
        ((8, 9), None, None, ("yx", "", (1, 1, 1, 8, 9))),
        ((2, 8, 9), None, None, ("zyx", "z", (1, 1, 2, 8, 9))),
        ((5, 2, 8, 9), "QQYX", None, ("czyx", "cz", (1, 5, 2, 8, 9))),
        ((6, 5, 2, 8, 9), None, None, ("tczyx", "tcz", (6, 5, 2, 8, 9))),
        ((5, 2, 8, 9), "ZIYX", None, ("zcyx", "c", (1, 2, 5, 8, 9))),
        ((8, 9, 3), "YXS", None, ("yxc", "", (1, 3, 1, 8, 9))),
        ((8, 9, 3), None, "yXs", ("yxc", "", (1, 3, 1, 8, 9))),
        ((2, 8, 9), "ZYX", "TYX", ("tyx", "", (2, 1, 1, 8, 9))),
        ((1, 2, 8, 9), None, "CYX", ("cyx", "", (1, 2, 1, 8, 9))),
        ((2, 9, 8), ("Time", "lon", "lat"), None, ("txy", "", (2, 1, 1, 8, 9))),
        ((2, 3, 3), None, None, ("zyx", "z", (1, 1, 2, 3, 3))),
    ],
)
def test_naming(shape, names, axes, expected):
    layout = name_axes(shape, names, axes)
    assert (layout.axes, layout.guessed, layout.shape) == expected


@pytest.mark.parametrize(
    ("shape", "axes", "message"),
    [
        ((8, 9, 3), None, "--axes .*YXC"),
        ((8,), None, "two or more axes"),
        ((0, 4), None, "at least one pixel"),
        ((2,) * 6, None, "more axes"),
        ((2, 8, 9), "YX", "names 2 axes"),
        ((2, 8, 9), "YYX", "not understood"),
        ((2, 8, 9), "QYX", "not understood"),
    ],
)
def test_refusals(shape, axes, message):
    with pytest.raises(InputError, match=message):
        name_axes(shape, None, axes)


@given(st.permutations("tczyx"))
def test_any_order_maps_there_and_back(letters):
    stored = np.arange(720).reshape(2, 3, 4, 5, 6)
    layout = name_axes(stored.shape, letters)
    expected = np.einsum("".join(letters) + "->tczyx", stored)
    window = tuple(slice(1, n) for n in layout.shape)
    np.testing.assert_array_equal(layout.read(window, stored.__getitem__), expected[window])
    np.testing.assert_array_equal(layout.from_tczyx(expected), stored)


def test_channels_and_samples_merge():
    stored = np.arange(2 * 4 * 5 * 3).reshape(2, 4, 5, 3)
    layout = name_axes(stored.shape, "CYXS")
    got = layout.read((slice(0, 1), slice(2, 5), *whole((1, 4, 5))), stored.__getitem__)
    expected = [stored[0, ..., 2], stored[1, ..., 0], stored[1, ..., 1]]
    np.testing.assert_array_equal(got[0, :, 0], expected)
    np.testing.assert_array_equal(layout.from_tczyx(layout.to_tczyx(stored)), stored)
