import itertools
import math

import numpy as np
import pytest
import scenes
from scipy import integrate, ndimage, stats

from tilerestore.core.planes import Sample
from tilerestore.errors import InputError
from tilerestore.methods.moments.method import fit
from tilerestore.methods.moments.tables import expected_moments, least_residual, sample_moments

PSF = scenes.gaussian(1.2, 1.2)
TRUTH = scenes.textured((80, 80))


def test_gaussian_table():
    table = expected_moments(10, "probability", "gaussian")
    # (r + 1) β_r is the expected greatest of r + 1 values, which has closed forms up to 5.
    greatest = [0, 1, 3 / 2, 6 / math.pi * math.atan(math.sqrt(2))] / np.sqrt(np.pi)
    np.testing.assert_allclose(table[:4] * [1, 2, 3, 4], greatest, atol=1e-10)
    by_rank = integrate.quad_vec(
        lambda u: stats.norm.ppf(u) * u ** np.arange(10), 0, 1, epsrel=1e-7
    )
    np.testing.assert_allclose(table, by_rank[0], atol=1e-6)
    np.testing.assert_allclose(
        expected_moments(4, "standard", "gaussian"), [0, 1, 0, 3], atol=1e-10
    )


def test_uniform_table():
    r, half = np.arange(10), math.sqrt(3)
    closed_form = r * half / ((r + 1) * (r + 2))  # equation 4.12
    np.testing.assert_allclose(
        expected_moments(10, "probability", "uniform"), closed_form, atol=1e-12
    )
    np.testing.assert_allclose(
        expected_moments(4, "standard", "uniform"), [0, 1, 0, 1.8], atol=1e-12
    )


def test_estimates_are_means_over_all_subsets():
    values = np.sort(np.random.default_rng(0).normal(size=8))
    means = [np.mean([max(c) for c in itertools.combinations(values, n)]) / n for n in (1, 2, 3)]
    np.testing.assert_allclose(sample_moments(values, 3, "probability"), means)
    powers = [np.mean(values**p) for p in (1, 2, 3)]
    np.testing.assert_allclose(sample_moments(values, 3, "standard"), powers)


def test_least_residual_is_the_minimum_norm_solution():
    count, moments = 1000, np.array([0.1, 0.3, 0.25])
    estimator = np.array([sample_moments(unit, 3, "probability") for unit in np.eye(count)]).T
    exact = np.linalg.pinv(estimator) @ moments
    ranks = (np.arange(count) + 0.5) / count
    np.testing.assert_allclose(least_residual(moments, ranks), exact, atol=0.01)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("weighting", ["standard", "probability"])
@pytest.mark.parametrize("distribution", ["gaussian", "uniform"])
def test_stops_where_the_residual_is_like_the_noise(order, weighting, distribution):
    rng = np.random.default_rng(0)
    unit = (
        rng.normal if distribution == "gaussian" else lambda size: rng.uniform(-1, 1, size) * 3**0.5
    )
    observed = ndimage.convolve(TRUTH, PSF) + 6 * unit(size=TRUTH.shape)
    options = {"order": order, "weighting": weighting, "distribution": distribution}
    restored = fit(Sample.of(observed), PSF, noise=6.0, **options).apply(observed)
    residual = (observed - ndimage.convolve(restored, PSF))[5:-5, 5:-5]
    assert abs(residual.mean()) < 0.3
    assert residual.std() == pytest.approx(6, rel=0.08)
    assert scenes.gain(TRUTH, observed, restored) > 1.5


def test_probability_weighted_moments_hold_the_residual_up():
    observed = scenes.degrade(TRUTH, scenes.LOPSIDED, noise=6)

    def spread(order):
        options = {"order": order, "weighting": "probability", "iterations": 150, "noise": 6.0}
        restored = fit(Sample.of(observed), scenes.LOPSIDED, **options).apply(observed)
        return (observed - ndimage.convolve(restored, scenes.LOPSIDED))[5:-5, 5:-5].std()

    assert spread(1) < 3 and 5.5 < spread(3) < 6.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 4}, "1, 2 or 3"),
        ({"weighting": "pwm"}, "probability"),
        ({"distribution": "gauss"}, "gaussian"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        fit(Sample.of(TRUTH), PSF, **options)
