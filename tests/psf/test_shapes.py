import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, interpolate, ndimage, special, stats

from tilerestore.errors import InputError
from tilerestore.psf.measures import fwhm
from tilerestore.psf.models import model_psf
from tilerestore.psf.quadrature import sard_rule
from tilerestore.psf.spec import Acquisition

STACK = Acquisition(voxel=(0.3, 0.1, 0.1), planes=9)
SPECS = [
    "delta",
    "gaussian:2",
    "gaussian:0.6um,120nm,0.12µm",
    "motion:15,angle=30",
    "defocus:3",
    "airy:4",
    "airy:1",
    "sinc2:4,3",
    "turbulence:3",
    "mtf:0.25",
    "widefield:na=1.2,wavelength=520nm,ni=1.33",
    "confocal:na=1.2,wavelength=520nm,ni=1.33,excitation=488nm,pinhole=1AU",
]


def kernel(spec, acquisition=STACK):
    return model_psf(spec, acquisition).kernel


def response(psf, fy, fx):
    y, x = (np.arange(n) - n // 2 for n in psf.shape)
    return np.cos(2 * np.pi * fy * y) @ psf @ np.cos(2 * np.pi * fx * x)


@pytest.mark.parametrize("spec", SPECS)
def test_every_model_is_centred_light_that_its_description_makes_again(spec):
    psf = model_psf(spec, STACK)
    assert psf.kernel.dtype == np.float64
    assert all(n % 2 for n in psf.kernel.shape)
    assert psf.kernel.min() >= 0
    assert psf.kernel.sum() == pytest.approx(1)
    np.testing.assert_allclose(psf.kernel, np.flip(psf.kernel), atol=1e-12)
    again = kernel(psf.description, Acquisition(planes=9))
    np.testing.assert_allclose(again, psf.kernel, atol=1e-12)


@given(st.lists(st.floats(0.3, 2), min_size=2, max_size=3))
def test_gaussian_is_that_of_scipy(sigmas):
    image = np.random.default_rng(0).random((5, 6, 7)[-len(sigmas) :])
    psf = kernel("gaussian:" + ",".join(map(str, sigmas)))
    psf = psf.reshape((1,) * (image.ndim - psf.ndim) + psf.shape)
    expected = ndimage.gaussian_filter(image, sigmas, mode="constant")
    np.testing.assert_allclose(ndimage.convolve(image, psf, mode="constant"), expected, atol=1e-6)


def test_gaussian_needs_no_scipy():
    script = (
        "import sys; import numpy as np; from tilerestore.prepare import psf_files as p;"
        "p.load_psf('gaussian:2', p.ImageInfo((1, 1, 1, 9, 9), np.dtype('u1')), 0);"
        "assert not {'scipy', 'tifffile', 'zarr'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_motion_has_its_length_and_turns_anticlockwise():
    np.testing.assert_allclose(kernel("motion:15"), np.full((1, 15), 1 / 15))
    np.testing.assert_allclose(kernel("motion:4,angle=90").T, [[0.125, 0.25, 0.25, 0.25, 0.125]])
    psf = kernel("motion:31,angle=30")
    y, x = np.indices(psf.shape) - np.array(psf.shape)[:, None, None] // 2
    moment = np.sum(psf * (x - 1j * y) ** 2)
    assert np.degrees(np.angle(moment)) / 2 == pytest.approx(30, abs=0.3)
    assert np.sqrt(12 * abs(moment)) == pytest.approx(31, rel=0.02)


def test_defocus_is_the_area_of_a_disc_in_each_pixel():
    fine = (np.arange(7 * 200) + 0.5) / 200 - 3.5
    inside = (np.hypot(fine[:, None], fine) < 3.2).reshape(7, 200, 7, 200).mean((1, 3))
    np.testing.assert_allclose(kernel("defocus:3.2"), inside / inside.sum(), atol=2e-5)


@pytest.mark.parametrize("name", ["airy", "sinc2"])
def test_diffraction_patterns_have_their_first_zero_at_the_radius(name):
    psf = kernel(f"{name}:5,4")
    y, x = (n // 2 for n in psf.shape)
    assert max(psf[y + 5, x], psf[y, x + 4]) < 1e-12
    assert psf[y, x : x + 4].min() > 1e-4


def test_turbulence_has_kolmogorovs_transfer_function():
    psf = kernel("turbulence:6,size=161")
    assert fwhm(psf) == pytest.approx((6, 6), rel=0.01)
    for f in (0.03, 0.08, 0.15):
        expected = np.exp(-3.44 * (6 * f / 0.976) ** (5 / 3))
        assert response(psf, 0, f) == pytest.approx(expected, abs=0.005)


@given(st.floats(0.01, 1), st.floats(0.01, 1))
def test_mtf_is_met_at_nyquist(along_y, along_x):
    psf = kernel(f"mtf:{along_y},{along_x}")
    assert response(psf, 0.5, 0) == pytest.approx(along_y, abs=1e-6)
    assert response(psf, 0, 0.5) == pytest.approx(along_x, abs=1e-6)


def test_lengths_follow_each_axis_own_pixel_size():
    scene = Acquisition(voxel=(None, 30e6, 15e6), planes=1)
    np.testing.assert_allclose(kernel("gaussian:0.03km", scene), kernel("gaussian:1,2"))
    np.testing.assert_allclose(kernel("airy:90m,dxy=30m", scene), kernel("airy:3px"))


def test_sards_first_order_is_the_pulse_approximation():
    nodes, weights = sard_rule(1, 5)
    np.testing.assert_allclose(nodes, [-0.8, -0.4, 0, 0.4, 0.8], atol=1e-15)
    np.testing.assert_allclose(weights, 2 / 5)  # Davarian 3-22b


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("count", [7, 41])
def test_sards_rule_integrates_the_natural_spline_through_its_nodes(order, count):
    nodes, weights = sard_rule(order, count)
    values = np.random.default_rng(0).random(count)
    natural = [(derivative, 0.0) for derivative in range(order, 2 * order - 1)]
    spline = interpolate.make_interp_spline(nodes, values, 2 * order - 1, bc_type=(natural,) * 2)
    # Past its last nodes, a natural spline is a polynomial of degree order - 1.
    ends = sum(
        spline(nodes[end], j) * sign**j / count ** (j + 1) / special.factorial(j + 1)
        for end, sign in ((0, -1), (-1, 1))
        for j in range(order)
    )
    assert weights @ values == pytest.approx(spline.integrate(nodes[0], nodes[-1]) + ends, rel=1e-6)


def test_each_order_comes_closer_to_the_exact_integral_over_a_pixel():
    line = np.diff(special.erf((np.arange(-2, 4) - 0.5) / (0.6 * np.sqrt(2))))
    exact = np.outer(line, line) / line.sum() ** 2
    errors = [
        np.abs(kernel(f"gaussian:0.6,size=5,quadrature={order}") - exact).max() / exact.max()
        for order in range(4)
    ]
    assert errors[0] > 0.1
    assert errors[1] < 1e-3
    assert errors[3] < errors[2] < errors[1]
    assert errors[3] < 1e-5


def test_a_narrow_airy_pattern_is_integrated_over_its_pixels():
    def airy(y, x):
        v = 3.8317059702 * np.hypot(y, x) / 1.5 + 1e-12
        return (special.j1(v) / v) ** 2

    def pixel(y, x):
        return integrate.dblquad(airy, x - 0.5, x + 0.5, y - 0.5, y + 0.5)[0]

    psf = kernel("airy:1.5,size=5")
    for y, x in ((0, 1), (1, 1), (2, 1)):
        assert psf[2 + y, 2 + x] / psf[2, 2] == pytest.approx(pixel(y, x) / pixel(0, 0), abs=2e-4)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("gausian:2", "Did you mean 'gaussian'"),
        ("motion:15,angel=30", "Did you mean 'angle'"),
        ("gaussian", "sigma is missing"),
        ("gaussian:two", "finite number"),
        ("gaussian:nan", "finite number"),
        ("gaussian:1e999", "finite number"),
        ("gaussian:-2", "not negative"),
        ("gaussian:0", "delta"),
        ("gaussian:1,2,3,4", "at most 3"),
        ("gaussian:2,sigma=3", "twice"),
        ("gaussian:2yd", "Unknown unit"),
        ("gaussian:2um", "dxy=130nm"),
        ("gaussian:2,dxy=130", "dxy=130nm"),
        ("gaussian:2,size=4", "odd"),
        ("gaussian:2,quadrature=4", "quadrature"),
        ("gaussian:1e9", "over the limit"),
        ("gaussian:1e308", "over the limit"),
        ("gaussian:200,200,200", "over the limit"),
        ("motion:1e300,angle=10", "over the limit"),
        ("motion:15,30", "by name: angle"),
        ("delta:3", "no argument"),
        ("mtf:25", "0.25"),
    ],
)
def test_a_bad_spec_is_refused_with_its_remedy(spec, message):
    with pytest.raises(InputError, match=message):
        kernel(spec, Acquisition())


@given(
    st.sampled_from(["gaussian", "motion", "defocus", "airy", "sinc2", "turbulence", "mtf"]),
    st.lists(
        st.sampled_from(["0", "1e-300", "0.01", "1", "2.5", "1e300", "size=3", "x="]), max_size=3
    ),
)
def test_any_spec_gives_a_kernel_or_an_input_error(name, arguments):
    try:
        psf = kernel(f"{name}:{','.join(arguments)}")
    except InputError:
        return
    assert psf.sum() == pytest.approx(1)


@pytest.mark.parametrize("beta", [1.5, 2.5, 4.765])
def test_moffat_is_students_distribution_in_two_dimensions(beta):
    psf = model_psf(f"moffat:6,beta={beta},size=31", Acquisition()).kernel
    freedoms, alpha = 2 * beta - 2, 3 / np.sqrt(2 ** (1 / beta) - 1)
    student = stats.multivariate_t([0, 0], alpha**2 / freedoms, df=freedoms)
    expected = student.pdf(np.moveaxis(np.mgrid[-15:16, -15:16], 0, -1))
    np.testing.assert_allclose(psf, expected / expected.sum())
    assert psf[15, 18] == pytest.approx(psf[15, 15] / 2)


def test_a_moffat_kernel_holds_nearly_all_the_light_or_is_refused():
    peak = (2.5 - 1) * (2**0.4 - 1) / (np.pi * 3**2)  # of the whole, normalised profile
    assert model_psf("moffat:6", Acquisition()).kernel.max() == pytest.approx(peak, rel=0.005)
    with pytest.raises(InputError, match="above 1"):
        model_psf("moffat:6,beta=1", Acquisition())
