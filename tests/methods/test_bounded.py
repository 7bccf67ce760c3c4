import numpy as np
import pytest
import scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, optimize, signal

from tilerestore import InputError, invert
from tilerestore.core.planes import Patch, Sample
from tilerestore.errors import RestoreWarning
from tilerestore.methods import wiener
from tilerestore.methods.bounded import method as bounded
from tilerestore.methods.iterative.ranges import Range
from tilerestore.methods.registry import fitter

PSF = scenes.gaussian(1.5, 1.5)
PRINT = 255.0 * (scenes.textured((90, 90)) > 550)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from([-np.inf, -3.0, -0.5]), st.sampled_from([np.inf, 0.5, 40.0]))
def test_the_map_is_increasing_invertible_and_has_its_slope(low, high):
    limits, free = Range(low, high, 0.0, 1.0).range_map(), np.linspace(-50, 50, 201)
    values = limits.confine(free)
    assert low < values[0] and values[-1] < high and (np.diff(values) > 0).all()
    np.testing.assert_allclose(limits.release(values, gap=0), free, atol=1e-6)
    numeric = (limits.confine(free + 1e-5) - limits.confine(free - 1e-5)) / 2e-5
    np.testing.assert_allclose(limits.slope(free), numeric, atol=1e-7)


@pytest.mark.parametrize("width", [9, 11])
def test_the_result_is_the_dense_bounded_least_squares_solution(width):
    observed = scenes.degrade(PRINT, scenes.LOPSIDED).astype(float)
    model = bounded.fit(Sample.of(observed), scenes.LOPSIDED, bounds=(0, 255), iterations=400)
    pixels = observed[40:48, 30 : 30 + width]
    cost = bounded._Cost(model, Patch(pixels))
    units = np.eye(np.prod(cost.grid)).reshape(-1, *cost.grid)
    blur = [signal.convolve2d(u, scenes.LOPSIDED, "same")[cost.inner].ravel() for u in units]
    prior = [fft.irfftn(fft.rfftn(u) * np.sqrt(cost.penalty), cost.grid).ravel() for u in units]
    target = np.concatenate([pixels.ravel(), np.zeros(len(units))])
    exact = optimize.lsq_linear(np.hstack([blur, prior]).T, target, (0, 255), "bvls")
    found, _ = cost(model.limits.to_units(exact.x.reshape(cost.grid)))
    assert found * model.limits.knee**2 == pytest.approx(exact.cost)
    np.testing.assert_allclose(model.apply(pixels), exact.x.reshape(cost.grid)[cost.inner], atol=1)


@pytest.mark.parametrize("as_bytes", [False, True])
def test_beats_clipped_wiener_on_a_picture_that_touches_the_bounds(as_bytes):
    observed = scenes.degrade(PRINT, PSF)
    if as_bytes:
        observed = observed.round().clip(0, 255).astype(np.uint8)
    sample = Sample.of(observed)
    clipped = wiener.fit(sample, PSF).apply(observed).clip(0, 255)
    restored = bounded.fit(sample, PSF, bounds=(0, 255)).apply(observed)
    assert scenes.gain(PRINT, clipped, restored) > 2


@pytest.mark.parametrize("method", ["bounded", "moments"])
def test_bounds_default_to_the_type_and_are_never_crossed(method):
    fit, observed = fitter(method), scenes.degrade(PRINT[:40, :40], PSF)
    as_bytes = observed.clip(0, 255).astype(np.uint8)
    assert fit(Sample.of(as_bytes), PSF).describe()["bounds"] == [0, 255]
    assert fit(Sample.of(observed), PSF).describe()["bounds"] == [0, None]
    with pytest.warns(RestoreWarning, match="outside the bounds"):
        restored = fit(Sample.of(observed), PSF, bounds=(100.1, 200.3)).apply(observed)
    assert 100.1 <= float(restored.min()) < float(restored.max()) <= 200.3


def test_invert_finds_the_bounded_solution_of_a_linear_system():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 20))
    observed = matrix @ rng.uniform(-0.5, 1.5, 20)
    exact = optimize.lsq_linear(matrix, observed, (0, 1), "bvls").x
    for adjoint in (None, lambda x, r: matrix.T @ r):
        found = invert(
            lambda x: matrix @ x, observed, bounds=(0, 1), adjoint=adjoint, start=np.full(20, 0.5)
        )
        np.testing.assert_allclose(found, exact, atol=0.01)


def test_invert_recovers_a_picture_from_its_edges():
    def edges(picture):
        return np.abs(np.diff(picture))

    def adjoint(picture, residual):
        return -np.diff(np.sign(np.diff(picture)) * residual, prepend=0, append=0)

    rng = np.random.default_rng(0)
    picture = np.zeros((8, 8))
    picture[2:6, 3:6] = 255
    # The edges do not say which side is brighter, so the start gives a faint, noisy hint.
    start = rng.normal(112 + picture / 8, 4)
    found = invert(edges, edges(picture), bounds=(0, 255), adjoint=adjoint, start=start)
    assert 0 <= found.min() <= found.max() <= 255
    # An edge of full height fixes its whole row. A row without edges may have any level.
    assert abs(found - picture)[2:6].max() < 1
    assert abs(edges(found) - edges(picture)).max() < 1


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, np.inf), (-np.inf, 1e-18), (0, 1e-18)])
def test_invert_in_any_units_and_with_missing_values(bounds):
    observed = np.array([2e-20, np.nan, 8e-20], np.float32)
    found = invert(lambda x: 2 * x, observed, bounds=bounds)
    assert found.dtype == np.float32 and np.isfinite(found).all()
    np.testing.assert_allclose(found[::2], [1e-20, 4e-20], rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": (3, 1)}, "low below high"),
        ({"iterations": 0}, "1 or more"),
        ({"start": np.ones(3)}, r"operator returned shape \(3,\)"),
        ({"start": np.ones(5000)}, "Give the operator's adjoint"),
        ({"start": [1, np.nan]}, "finite first guess"),
        ({"adjoint": lambda x, r: r * np.nan}, "not finite"),
    ],
)
def test_invert_names_what_is_wrong(arguments, message):
    with pytest.raises(InputError, match=message):
        invert(lambda x: 2 * x, [1.0, 5.0], **arguments)
