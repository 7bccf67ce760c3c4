"""Chellappa's equations, against dense matrices and synthetic fields."""

import numpy as np
import pytest
import scenes
from scipy import ndimage

from tilerestore import InputError
from tilerestore.core.planes import Sample
from tilerestore.methods.sar import method as sar
from tilerestore.methods.sar.field import Field, estimate, torus_phases
from tilerestore.methods.sar.neighbours import NEIGHBOURS, offsets_of

FIELDS = {
    "causal": (0.6, 0.5, -0.25),
    "semicausal": (0.2, 0.2, 0.35),
    "cross": (0.25, 0.25, 0.1, 0.1),
    "square": (0.15, 0.15, 0.1, 0.1, 0.1, 0.1, -0.05, -0.05),
}


def synthesise(offsets, theta, rho, shape, seed=0):
    """Solve (2.2) on a torus, with the operator built from shifts alone."""
    impulse = np.zeros(shape)
    impulse.flat[0] = 1
    axes = tuple(range(len(shape)))
    neighbours = [np.roll(impulse, np.negative(offset), axes) for offset in offsets]
    operator = impulse - np.tensordot(theta, neighbours, 1)
    innovation = np.random.default_rng(seed).normal(0, rho**0.5, shape)
    return np.fft.ifftn(np.fft.fftn(innovation) / np.fft.fftn(operator)).real


def matrix_of(operator, shape):
    return np.array([operator(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))]).T


def degrade(truth, psf, sigma):
    return np.random.default_rng(1).normal(ndimage.convolve(truth, psf, mode="wrap"), sigma)


@pytest.mark.parametrize("name", FIELDS)
def test_the_iterative_estimate_recovers_a_clean_field(name):
    offsets, shape = NEIGHBOURS[name], (256, 256)
    picture = synthesise(offsets, FIELDS[name], 9.0, shape)
    periodogram = np.abs(np.fft.fft2(picture)).ravel() ** 2 / picture.size
    theta, rho = estimate(periodogram, torus_phases(offsets, shape))
    np.testing.assert_allclose(theta, FIELDS[name], atol=0.04)
    assert rho == pytest.approx(9, rel=0.08)


def test_the_estimate_is_a_fixed_point_of_the_papers_sums_over_pixels():
    offsets, shape = NEIGHBOURS["semicausal"], (12, 10)
    picture = synthesise(offsets, FIELDS["semicausal"], 1.0, shape)
    psi = torus_phases(offsets, shape)
    theta, rho = estimate(np.abs(np.fft.fft2(picture)).ravel() ** 2 / picture.size, psi)
    z = np.array([np.roll(picture, np.negative(offset), (0, 1)).ravel() for offset in offsets])
    y, cosines, sines = picture.ravel(), psi.real, psi.imag
    r = sines @ sines.T - cosines @ cosines.T
    assert rho == pytest.approx(np.mean((y - theta @ z) ** 2))
    again = np.linalg.solve(r - z @ z.T / rho, cosines.sum(1) - z @ y / rho)
    np.testing.assert_allclose(again, theta, atol=1e-5)


@pytest.mark.parametrize(
    ("psf", "colour"),
    [
        (scenes.LOPSIDED, scenes.gaussian(0.5, 0.5)),
        (scenes.LOPSIDED, None),
        (np.ones((1, 1)), None),
    ],
    ids=["2.11", "2.12", "2.13"],
)
def test_filter_and_expected_error_equal_the_dense_ones(psf, colour):
    offsets, theta, shape = NEIGHBOURS["causal"], np.array(FIELDS["causal"]), (7, 6)

    def circulant(kernel):
        return matrix_of(lambda x: ndimage.convolve(x, kernel, mode="wrap"), shape)

    def eigenvalues(matrix):
        return np.fft.fft2(matrix[:, 0].reshape(shape)).ravel()

    shifts = [matrix_of(lambda x, r=r: np.roll(x, np.negative(r), (0, 1)), shape) for r in offsets]
    b, h = np.eye(42) - np.tensordot(theta, shifts, 1), circulant(psf)
    q = 3 * np.linalg.inv(b.T @ b)
    c = 0.7 * (np.eye(42) if colour is None else circulant(colour))
    dense = q @ h.T @ np.linalg.inv(h @ q @ h.T + c)
    noise = 0.7 if colour is None else eigenvalues(c).real
    field, given = (
        Field(theta, np.array(3.0)),
        (torus_phases(offsets, shape), eigenvalues(h), noise),
    )
    np.testing.assert_allclose(field.filter(*given), eigenvalues(dense), atol=1e-10)
    assert field.expected_error(*given) == pytest.approx(np.trace(q - dense @ h @ q) / 42)


@pytest.mark.parametrize("name", FIELDS)
def test_a_field_is_recovered_through_blur_and_noise_and_its_error_foreseen(name):
    psf = scenes.gaussian(0.7, 0.7)
    truth = synthesise(NEIGHBOURS[name], FIELDS[name], 100.0, (256, 256))
    observed = degrade(truth, psf, 3.0)
    restorer = sar.fit(Sample.of(observed), psf, noise=3.0, neighbours=name, block=64)
    fitted = restorer.describe()
    np.testing.assert_allclose(fitted["theta"], FIELDS[name], atol=0.04)
    assert fitted["rho"] == pytest.approx(100, rel=0.1)
    error = (restorer.apply(observed) - truth)[8:-8, 8:-8]
    assert fitted["expected_error"] == pytest.approx(np.mean(error**2), rel=0.08)


def test_a_field_is_recovered_in_a_volume():
    theta, psf = (0.15, 0.15, 0.05, 0.05, 0.2, 0.2), scenes.gaussian(0.6, 0.5, 0.5)
    observed = degrade(synthesise(offsets_of("cross", 3), theta, 100.0, (48,) * 3), psf, 2.0)
    fitted = sar.fit(Sample.of(observed), psf, noise=2.0, neighbours="cross").describe()
    np.testing.assert_allclose(fitted["theta"], theta, atol=0.03)


def test_each_block_gets_its_own_field():
    offsets, psf = ((0, -1), (-1, 0)), scenes.gaussian(0.7, 0.7)
    halves = [synthesise(offsets, theta, 16.0, (128, 128)) for theta in ((0.95, 0), (0, 0.95))]
    truth = np.hstack(halves)
    observed = degrade(truth, psf, 8.0)
    sample = Sample.of(observed)
    small, large = (
        sar.fit(sample, psf, noise=8.0, neighbours=offsets, block=block).apply(observed)
        for block in (32, 256)
    )
    assert scenes.gain(truth, large, small) > 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbours": "casual"}, "Did you mean 'causal'"),
        ({"neighbours": ((0, 0), (0, 1))}, "not its own neighbour"),
        ({"neighbours": ((0, 1), (0, 1))}, "twice"),
        ({"neighbours": ((0, 0, 1),)}, "2-D PSF"),
        ({"neighbours": ()}, "0 neighbours"),
        ({"neighbours": ((0, 9),), "block": 16}, "too far"),
        ({"block": 15}, "even side"),
        ({"block": 1024}, "to 512"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        sar.fit(Sample.of(scenes.textured((32, 32))), scenes.LOPSIDED, **options)
