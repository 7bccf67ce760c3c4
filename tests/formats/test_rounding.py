"""A measurement that lands on the nodata value."""

import numpy as np
import pytest

from tilerestore.formats.common.rounding import avoid_nodata


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
@pytest.mark.parametrize("others", [0, 200, np.nan])
def test_zero_moves_past_the_tolerance_of_qgis(dtype, others):
    pixels = np.array([[0, others]], dtype)
    avoid_nodata(pixels, 0)
    assert 4 * np.finfo(float).eps < float(pixels[0, 0]) < 1e-4


def test_zero_stays_negligible_in_tiny_units():
    pixels = np.array([[0, 3e-17]], "float32")
    avoid_nodata(pixels, 0)
    assert 0 < pixels[0, 0] < 1e-6 * pixels[0, 1]
