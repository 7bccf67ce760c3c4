import numpy as np
import pytest
import scenes
from scipy import ndimage

from tilerestore import restore
from tilerestore.methods.registry import METHODS


@pytest.mark.parametrize("method", METHODS)
def test_pixels_within_6_px_of_a_hole_or_collar_are_no_worse_than_in_the_input(method):
    truth = scenes.textured((160, 150))
    observed = scenes.degrade(truth, scenes.gaussian(1.5, 1.5)).round().astype("int16")
    rows, columns = np.indices(truth.shape)
    hole, collar = np.hypot(rows - 100, columns - 90) < 17, 2 * rows + columns < 120
    observed[hole | collar] = -9999
    restored = restore(observed, "gaussian:1.5", method=method, nodata=-9999, tile=(96, 160))
    assert np.array_equal(restored == -9999, hole | collar)
    for missing in (hole, collar):
        near = (ndimage.distance_transform_edt(~missing) <= 6) & ~missing
        assert scenes.gain(truth[near], observed[near], restored[near]) >= 0


@pytest.mark.parametrize("method", ["bounded", "moments"])
def test_blending_never_crosses_a_bound(method):
    truth = np.clip(scenes.textured((90, 100)), 350.1, 700.7)
    observed = scenes.degrade(truth, scenes.gaussian(1, 1))
    observed[40:45, 20:30] = np.nan
    low, high = np.float32([350.1, 700.7])
    restored = restore(
        observed, "gaussian:1", method=method, bounds=(low, high), tile=28, iterations=8
    )
    assert low <= np.nanmin(restored) and np.nanmax(restored) <= high
