import numpy as np
import pytest
import zarr
from running import WIENER, read

import tilerestore


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("out.ome.tif", {"dtype": "float32"}),
        ("out.zarr", {"dtype": "int16"}),
        ("out.zarr", {"zarr_version": "0.4"}),
        ("out.zarr", {"strength": 2}),
    ],
)
def test_an_open_image_notices_that_its_file_was_replaced(mosaic, tmp_path, name, change):
    options = WIENER | {"compression": "none", "region": "y=0:64,x=0:64", "overwrite": True}
    tilerestore.restore_file(mosaic, tmp_path / name, **options)
    image = tilerestore.open(tmp_path / name)
    np.testing.assert_array_equal(image, read(tmp_path / name))
    tilerestore.restore_file(mosaic, tmp_path / name, **options, **change)
    with pytest.raises(tilerestore.InputError, match="Open it again"):
        image.load()


def test_an_open_store_may_gain_attributes(pixels, tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", data=pixels)
    image = tilerestore.open(tmp_path / "a.zarr")
    array.attrs["note"] = "seen"
    np.testing.assert_array_equal(image, pixels)
