import dask.array as da
import numpy as np
import psf_targets as targets
import pytest
import scenes
import tifffile

import tilerestore
from tilerestore import InputError, RestoreWarning


def test_beads_give_the_same_psf_from_a_file_and_from_any_array(tmp_path):
    beads, path = targets.beads(targets.gaussian(2, 2), (128, 128), 6, 2000), tmp_path / "b.ome.tif"
    tifffile.imwrite(path, beads, metadata={"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1})
    psf = tilerestore.psf_from_beads(path)
    assert psf.fwhm == pytest.approx((4.71, 4.71), abs=0.1)
    assert psf.voxel_size == tilerestore.psf_from_beads(tilerestore.open(path)).voxel_size
    assert psf.voxel_size == (0.1, 0.1)
    for array in (beads, da.from_array(beads), np.ma.masked_less(beads, -1e9)):
        np.testing.assert_array_equal(tilerestore.psf_from_beads(array).kernel, psf.kernel)
    with pytest.raises(InputError, match="is the input"):
        psf.save(path, overwrite=True)
    psf.save(tmp_path / "psf.tif")
    np.testing.assert_allclose(tifffile.imread(tmp_path / "psf.tif"), psf, rtol=1e-6)
    with pytest.raises(InputError, match="overwrite=True"):
        psf.save(tmp_path / "psf.tif")


def test_an_edge_in_an_array():
    psf = tilerestore.psf_from_edge(targets.edge(scenes.gaussian(1, 1), 85, 2), voxel_size=(2, 3))
    half = np.sqrt(np.log(2) / 2 / (1 + 1 / 12)) / np.pi
    assert psf.measurements["mtf50"] == pytest.approx(half, rel=0.03)
    assert psf.voxel_size == (2, 3)


def test_a_model_restores_as_its_spec_does(pixels):
    psfs = ("airy:3", tilerestore.psf_model("airy:3"))
    np.testing.assert_array_equal(*(tilerestore.restore(pixels, p, method="wiener") for p in psfs))


def test_a_result_is_resampled_to_the_images_voxels(pixels, tmp_path):
    path, psf = tmp_path / "in.ome.tif", tilerestore.psf_model("gaussian:3", voxel_size="50nm")
    tifffile.imwrite(path, pixels, metadata={"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1})
    with pytest.warns(RestoreWarning, match="resampled"):
        plan = tilerestore.restore_file(path, tmp_path / "o.zarr", psf, method="cls", dry_run=True)
    assert plan.psf.startswith("resampled gaussian:3")
