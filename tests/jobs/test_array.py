import tracemalloc

import cloudpickle
import dask.array as da
import numpy as np
import pytest
import scenes
import tifffile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from running import WIENER, read

import tilerestore
from tilerestore import InputError, restore
from tilerestore.methods.registry import METHODS


@pytest.fixture(scope="module")
def small(pixels):
    return pixels[:150, :131]


@pytest.mark.parametrize(
    ("given_type", "result_type"),
    [("u1", "f4"), (">u2", "f4"), ("i4", "f4"), ("f2", "f4"), ("f4", "f4"), ("f8", "f8")],
)
def test_types_and_units_are_kept_and_arguments_untouched(small, given_type, result_type):
    image, psf = (small // 4).astype(given_type), 7 * scenes.gaussian(1.5, 1.5)
    before = image.copy(), psf.copy()
    result = restore(image, psf, method="wiener")
    assert type(result) is np.ndarray and result.shape == image.shape
    assert result.dtype == result_type
    assert result.mean() == pytest.approx(image.mean(dtype=float), rel=2e-3)
    assert np.array_equal(image, before[0]) and np.array_equal(psf, before[1])


@given(
    st.integers(1, 90),
    st.integers(1, 90),
    st.integers(16, 64),
    st.sampled_from(["crop", "feather"]),
)
def test_any_tiling_of_any_shape_gives_the_same_pixels(pixels, height, width, tile, blend):
    image = pixels[:height, :width]
    tiled = restore(image, **WIENER, tile=tile, blend=blend)
    np.testing.assert_allclose(tiled, restore(image, **WIENER), atol=0.05)


@pytest.mark.parametrize("blend", ["crop", "feather"])
def test_volumes_are_tiled_in_depth_too(blend):
    psf = scenes.gaussian(1, 1, 1)
    volume = scenes.degrade(scenes.textured((33, 40, 41)), psf)
    tiled = restore(volume, psf, method="wiener", tile=(16, 32, 20), blend=blend)
    np.testing.assert_allclose(tiled, restore(volume, psf, method="wiener"), atol=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_dask_and_numpy_agree_for_every_method_beside_holes(method, tmp_path):
    image = scenes.degrade(scenes.textured((24, 1500)), scenes.gaussian(1, 1))
    image[5:12, 505:520] = np.nan
    options = {"psf": "gaussian:1", "method": method, "tile": 512}
    eager = restore(image, **options, save_model=tmp_path / "model.json")
    lazy = restore(da.from_array(image, (10, 33)), tile=512, model=tmp_path / "model.json")
    assert isinstance(lazy, da.Array) and lazy.dtype == "float32"
    np.testing.assert_array_equal(lazy.compute(), eager)
    assert np.array_equal(np.isnan(eager), np.isnan(image))


def test_cores_lent_to_one_tile_change_no_bit():
    psf = scenes.gaussian(1, 1, 1)
    volume = scenes.degrade(scenes.spots((24, 150, 150)), psf)
    options = {"method": "richardson-lucy", "iterations": 3, "tile": 256}
    alone, helped = (restore(volume, psf, **options, workers=n) for n in (1, 3))
    np.testing.assert_array_equal(alone, helped)


def test_a_huge_dask_array_is_only_sampled():
    computed = []

    def chunk(block_id=None):
        computed.append(block_id)
        return scenes.degrade(scenes.textured((256, 256)), scenes.gaussian(1.5, 1.5))

    image = da.map_blocks(chunk, chunks=((256,) * 40,) * 2, meta=np.empty((0, 0), "f4"))
    result = restore(image, **WIENER)
    assert result.shape == image.shape and len(computed) <= 32


def test_a_dataarray_keeps_coordinates_attributes_and_order(small):
    colour = np.stack([small, 3 * small[::-1]], axis=-1)
    coords = {"y": np.arange(150) * 0.5, "band": ["a", "b"]}
    image = xr.DataArray(colour, dims=("y", "x", "band"), coords=coords, attrs={"k": 1}, name="n")
    result = restore(image.chunk(64), **WIENER)
    assert isinstance(result.data, da.Array)
    xr.testing.assert_identical(result.copy(data=colour), image)
    np.testing.assert_array_equal(result[..., 0], restore(small, **WIENER))


def test_leading_axes_are_never_mixed(small):
    stack = np.stack([small, np.full_like(small, 7), 50 * small.T[:, :131].repeat(2, 0)[:150]])
    result = restore(stack, **WIENER)
    for plane, restored in zip(stack, result, strict=True):
        np.testing.assert_array_equal(restored, restore(plane, **WIENER))
    assert (result[1] == 7).all()


def test_masks_and_nodata_come_out_as_they_went_in(small):
    hole = np.zeros(small.shape, bool)
    hole[40:60, 30:50] = True
    marked = np.where(hole, 9999, small).astype("u2")
    by_value = restore(marked, **WIENER, nodata=9999)
    by_mask = restore(np.ma.masked_array(marked, hole), **WIENER)
    assert np.array_equal(by_value == 9999, hole) and np.array_equal(by_mask.mask, hole)
    np.testing.assert_array_equal(by_mask.data, by_value)
    assert by_value[~hole].max() < 1500


def test_a_few_objects_in_a_blank_image_are_found_and_restored():
    truth = np.zeros((3000, 3000), "f4")
    truth[40:100, 2900:2960] = scenes.spots((60, 60), density=0.02) - 5
    observed = truth.copy()
    observed[:200, 2800:] = scenes.degrade(truth[:200, 2800:], scenes.gaussian(1.5, 1.5), 0).round()
    assert scenes.gain(truth, observed, restore(observed, **WIENER)) > 3


def test_arrays_and_files_go_the_same_way(pixels, mosaic, tmp_path):
    tilerestore.restore_file(mosaic, tmp_path / "out.zarr", **WIENER, dtype="float32")
    np.testing.assert_array_equal(read(tmp_path / "out.zarr"), restore(pixels, **WIENER))
    opened = restore(tilerestore.open(mosaic), **WIENER)
    np.testing.assert_array_equal(opened, restore(tifffile.imread(mosaic), **WIENER))


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (np.ones((20, 20, 3)), {}, "axes"),
        (np.ones(20), {}, "shape"),
        (np.ones((9, 9), bool), {}, "intensity"),
        (np.ones((9, 9), complex), {}, "intensity"),
        ("image.tif", {}, "restore_file"),
        (np.ones((9, 9)), {"psf": "gaussian:1,1,1"}, "3-D"),
        (np.ones((9, 9)), {"method": "weiner"}, "'wiener'"),
        (np.ones((9, 9)), {"strenght": 2}, "'strength'"),
        (np.ones((9, 9)), {"iterations": 5}, "no use for `iterations`"),
        (np.ones((9, 9)), {"tile": 0}, "`tile` is 0"),
        (np.ones((9, 9)), {"levels": 2}, "does not apply"),
    ],
)
def test_bad_input_names_its_cause(image, options, words):
    with pytest.raises(InputError, match=words):
        restore(image, **WIENER | options)


@pytest.mark.parametrize("blend", ["crop", "feather"])
def test_a_lazy_graph_takes_under_2_kb_a_tile(blend):
    array = da.ones((2560, 2560), chunks=128, dtype="f4")
    lazy = restore(array, "gaussian:1.5", method="wiener", noise=1, tile=128, blend=blend)
    own = {key: task for key, task in dict(lazy.dask).items() if key[0] != array.name}
    pickled = cloudpickle.dumps(own)
    tracemalloc.start()
    try:
        assert len(cloudpickle.loads(pickled)) <= 2 * 400 + 1
        assert max(len(pickled), tracemalloc.get_traced_memory()[1]) < 400 * 2000
    finally:
        tracemalloc.stop()
