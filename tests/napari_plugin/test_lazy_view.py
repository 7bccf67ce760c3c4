"""A lazy view is indexed as NumPy is, and its tiles are kept within a bound."""

import dask.array as da
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from tilerestore.napari import tiles
from tilerestore.napari.lazy_view import LazyView

VALUES = np.arange(3 * 11 * 13).reshape(3, 11, 13)


def view_of(array):
    return LazyView(tiles.Tiles(array), tuple(map(range, array.shape)), np.zeros(array.shape))


@settings(max_examples=100)
@given(st.data())
def test_indexing_twice(data):
    view, expected = view_of(da.from_array(VALUES, (2, 4, 5))), VALUES
    for _ in range(2):
        key = data.draw(basic_indices(np.shape(expected), allow_newaxis=True))
        view, expected = view[key], expected[key]
        np.testing.assert_array_equal(np.asarray(view), expected, strict=True)


def test_shared_work_is_done_once_and_old_tiles_are_forgotten(monkeypatch):
    calls = []

    def counted(block, block_id):
        calls.append(block_id)
        return block + 1

    shared = da.from_array(VALUES, (3, 2, 13)).map_blocks(counted, meta=VALUES[:0])
    view = view_of(shared.map_overlap(np.negative, (0, 1, 0), meta=VALUES[:0]))
    for _ in range(2):
        np.testing.assert_array_equal(view, -VALUES - 1)
    assert len(calls) == 6

    monkeypatch.setattr(tiles, "KEPT_BYTES", VALUES.nbytes // 2)
    view = view_of(shared)
    for _ in range(2):
        np.testing.assert_array_equal(view, VALUES + 1)
    assert len(calls) > 12
