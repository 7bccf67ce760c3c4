"""The blend of restorers, against weights that SciPy interpolates."""

import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from tilerestore.core.planes import ArrayPlane
from tilerestore.methods.identity import Identity
from tilerestore.methods.varying import Varying
from tilerestore.psf.lattice import Lattice


@dataclass(frozen=True, eq=False)
class Scaling(Identity):
    factor: float
    is_finite: bool
    windows: list

    @property
    def finite_reach(self):
        return self.is_finite

    def restore(self, plane, window):
        self.windows.append(window)
        return self.factor * super().restore(plane, window)


def rings(is_finite, side=1500):
    """Four parts in rings about the centre, and the factor that they make at each node."""
    nodes = np.linspace(100, side - 100, 21)
    rank = np.minimum(np.hypot(*np.ix_(nodes - side / 2, nodes - side / 2)) / 200, 3)
    shares = np.maximum(1 - abs(rank[..., None] - np.arange(4)), 0)
    parts = tuple(Scaling(2, 1.0 + n, is_finite, []) for n in range(4))
    return Varying(parts, Lattice((tuple(nodes),) * 2, (None, None)), shares), 1 + rank


@given(st.booleans(), st.integers(0, 700), st.integers(0, 700), st.integers(1, 800))
def test_any_window_has_the_interpolated_weights(is_finite, top, left, side):
    varying, factors = rings(is_finite)
    window = np.s_[top : top + side, left:1500]
    result = varying.restore(ArrayPlane(np.ones((1500, 1500), "float32")), window)
    places = np.clip(np.mgrid[window][:, ::7, ::7], 100, 1400)
    expected = RegularGridInterpolator(varying.lattice.nodes, factors)(tuple(places))
    np.testing.assert_allclose(result[::7, ::7], expected, rtol=1e-5)


@pytest.mark.parametrize("is_finite", [True, False])
def test_a_part_works_only_near_its_place_and_within_its_memory(is_finite):
    varying, _ = rings(is_finite)
    image = np.ones((1500, 1500), "float32")
    tracemalloc.start()
    varying.apply(image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= varying.memory(image.shape, image.shape, 4)
    assert sum(image[w].size for part in varying.parts for w in part.windows) < 2.5 * image.size


def test_a_repeating_lattice_holds_its_values_up_to_the_seam_and_makes_no_step():
    lattice = Lattice(((25.0, 75.0),), (100,))
    values = lattice.interpolate(np.array([1.0, 2.0]), [np.arange(300)])
    np.testing.assert_allclose(values[:100], values[200:])
    np.testing.assert_allclose(values[[110, 125, 150, 175, 190]], [1, 1, 1.5, 2, 2])
    assert abs(np.diff(values)).max() <= 1 / 16 + 1e-12
