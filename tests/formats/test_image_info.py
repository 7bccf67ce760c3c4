import numpy as np
import pytest
from rasterio import Affine
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer, xy
from tiff_files import RPCS

from tilerestore.errors import InputError
from tilerestore.formats.common.metadata import (
    Channel,
    Georeference,
    ImageInfo,
    Scale,
    at_level,
    crop,
    with_dtype,
)

INFO = ImageInfo(
    (1, 6, 4, 101, 90),
    np.dtype("int16"),
    scales={"z": Scale(2, 1, "micrometer"), "x": Scale(0.5, 10, "micrometer")},
    channels=tuple(Channel(name) for name in "abcdef"),
    samples=3,
    nodata=-9999,
    georeference=Georeference(None, (3, 1, 100, 2, -4, 200), ((30, 40, 7, 8, 0),), RPCS),
)
WINDOW = np.s_[0:1, 3:6, 2:4, 10:51, 20:60]


def test_a_reduced_crop_stays_in_place():
    small = at_level(crop(INFO, WINDOW), 2)
    assert small.shape == (1, 3, 2, 11, 10)
    assert ([c.name for c in small.channels], small.samples) == (list("def"), 3)
    assert small.scale("z").origin == 5
    assert small.scale("x") == Scale(2, np.mean(10 + 0.5 * np.arange(20, 24)), "micrometer")
    geo = small.georeference
    assert xy(Affine(*geo.transform), 2, 5, offset="ul") == (
        3 * 40 + 18 + 100,
        2 * 40 - 4 * 18 + 200,
    )
    assert geo.gcps == ((5, 5, 7, 8, 0),)
    with RPCTransformer(RPC(**RPCS)) as full, RPCTransformer(RPC(**geo.rpcs)) as reduced:
        row, column = full.rowcol(20.01, 40.02, op=float)
        expected = ((row - 10) / 4, (column - 20) / 4)
        assert reduced.rowcol(20.01, 40.02, op=float) == pytest.approx(expected)


def test_a_crop_across_colours_parts_them():
    assert crop(INFO, (WINDOW[0], slice(2, 5), *WINDOW[2:])).samples == 1


def test_nodata_must_fit_a_new_type():
    assert with_dtype(INFO, "float32").nodata == -9999
    with pytest.raises(InputError, match=r"-9999.*uint16"):
        with_dtype(INFO, "uint16")
