"""Values that are valid, but that nobody meant, are read as before and with a warning."""

import warnings

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from running import WIENER

import tilerestore
from tilerestore import InputError, RestoreWarning


@pytest.mark.parametrize(
    ("spec", "reading"),
    [
        ("gaussian:1,5", "1 px along y, 5 px along x"),
        ("gaussian:0,45um", "write 0.45um"),
        ("gaussian:0.6,0.2,0.2um", "0.6 px along z, 0.2 px along y, 2 px along x"),
        ("gaussian:0.45nm", "Check its unit"),
    ],
)
def test_a_doubtful_psf_is_spelt_out(spec, reading):
    with pytest.warns(RestoreWarning, match=reading):
        tilerestore.psf_model(spec, voxel_size=(0.3, 0.1, 0.1))


@pytest.mark.parametrize(
    "spec", ["gaussian:1.5,2", "gaussian:1px,5px", "gaussian:0.6um,0.2um,0.2um", "gaussian:2,1,1"]
)
def test_a_plain_psf_passes_in_silence(spec):
    with warnings.catch_warnings(action="error"):
        tilerestore.psf_model(spec, voxel_size=(0.3, 0.1, 0.1))


def test_a_thousands_comma_in_a_tile(pixels):
    with pytest.warns(RestoreWarning, match="1 x 24 pixels"):
        tilerestore.restore(pixels[:8, :48], **WIENER, tile="1,024")


@pytest.mark.parametrize("bands", [1, 2, 5, 16])
def test_bands_last_are_not_taken_for_x_in_silence(pixels, bands):
    with pytest.warns(RestoreWarning, match="YXC"):
        tilerestore.restore(np.stack([pixels[:32, :32]] * bands, -1), **WIENER)


@pytest.mark.parametrize("kind", ["numpy", "dask", "file"])
def test_nodata_as_gis_programs_print_it(pixels, tmp_path, kind):
    scene = pixels[:64, :64].astype("f4")
    scene[:, :8] = lowest = np.finfo("f4").min
    expected = tilerestore.restore(scene, **WIENER, nodata=lowest)
    options = WIENER | {"nodata": -3.40282e38}
    if kind == "file":
        tifffile.imwrite(tmp_path / "a.tif", scene)
        tilerestore.restore_file(tmp_path / "a.tif", tmp_path / "b.tif", **options)
        result = tifffile.imread(tmp_path / "b.tif")
    else:
        result = tilerestore.restore(da.from_array(scene) if kind == "dask" else scene, **options)
    np.testing.assert_allclose(result[:, 8:], expected[:, 8:], rtol=1e-5)
    assert (result[:, :8] == np.float32(-3.40282e38)).all()


def test_floats_from_0_to_1_do_not_become_zeros_in_silence(pixels):
    with pytest.warns(RestoreWarning, match="uint16.*float32"):
        tilerestore.restore(pixels[:64, :64] / 65535, **WIENER, dtype="uint16")


def test_absurd_requests_are_refused(pixels, tmp_path):
    with pytest.raises(InputError, match="no larger than"):
        tilerestore.restore(pixels, **WIENER, noise=1e300)
    with pytest.raises(InputError, match=r"data\['a'\]"):
        tilerestore.restore(xr.Dataset({"a": (("y", "x"), pixels)}), **WIENER)
    with pytest.raises(InputError, match="over the memory budget"):
        tilerestore.restore(pixels, "airy:500", method="wiener", memory="256MiB")
    zarr.create_array(tmp_path / "a.zarr", shape=(10**7, 10**7), chunks=(1, 1), dtype="u1")
    with pytest.raises(InputError, match="100,000,000,000,000 chunks"):
        tilerestore.open(tmp_path / "a.zarr")
