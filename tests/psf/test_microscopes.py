import numpy as np
import pytest
from scipy import integrate, signal, special

from tilerestore.errors import InputError, RestoreWarning
from tilerestore.formats.common.metadata import Channel, ImageInfo, Objective, Scale
from tilerestore.prepare import version_1_psf
from tilerestore.prepare.psf_files import load_psf
from tilerestore.psf.measures import fwhm
from tilerestore.psf.microscopes import CONE_VALUES
from tilerestore.psf.models import model_psf
from tilerestore.psf.optics import Lens
from tilerestore.psf.spec import Acquisition

OPTICS = "na=1.2,wavelength=500nm,ni=1.5,dxy=40nm,dz=100nm"
CONFOCAL = f"confocal:{OPTICS},excitation=450nm,size=21,41,41,quadrature=0"


def kernel(spec):
    psf = model_psf(spec, Acquisition()).kernel
    return psf / psf.max()


def axis_of(psf):
    return psf[:, psf.shape[1] // 2, psf.shape[2] // 2]


def stack(planes=9, **known):
    scales = {"z": Scale(0.3, unit="micrometer")} | dict.fromkeys("yx", Scale(90, unit="nanometer"))
    return ImageInfo((1, 2, planes, 64, 64), np.dtype("u2"), "czyx", scales=scales, **known)


@pytest.mark.parametrize("model", ["born-wolf", "gibson-lanni"])
def test_the_focal_plane_is_the_airy_pattern(model):
    psf = kernel(f"widefield:{OPTICS},model={model},size=5,41,41")
    v = 2 * np.pi * 1.2 / 500 * 40 * np.hypot(*np.ogrid[-20:21, -20:21]) + 1e-9
    np.testing.assert_allclose(psf[2], (2 * special.j1(v) / v) ** 2, atol=3e-4)


def test_born_and_wolfs_axial_profile_is_a_squared_sinc():
    u = 2 * np.pi * 1.2**2 / (500 * 1.5) * 100 * np.arange(-30, 31)
    psf = kernel(f"widefield:{OPTICS},model=born-wolf,size=61,5,5")
    np.testing.assert_allclose(axis_of(psf), np.sinc(u / 4 / np.pi) ** 2, atol=1e-8)


def test_gibson_and_lannis_axial_profile_has_its_closed_form():
    """With c = sqrt(n² - NA² ρ²), the amplitude is the integral of c exp(i k z c) dc."""
    kz = 2 * np.pi / 500 * (100 * np.arange(-30, 31) + 1e-2)
    ends = [np.exp(1j * kz * c) * (c / (1j * kz) + 1 / kz**2) for c in (1.5, 0.9)]
    expected = np.abs(ends[0] - ends[1]) ** 2
    psf = kernel(f"widefield:{OPTICS},size=61,5,5")
    np.testing.assert_allclose(axis_of(psf), expected / expected.max(), atol=1e-3)


@pytest.mark.parametrize(("na", "index", "nanometres"), [(1.4, 1.515, 512), (0.95, 1.0, 708)])
def test_the_default_has_the_axial_width_of_a_high_aperture(na, index, nanometres):
    psf = kernel(f"widefield:na={na},ni={index},wavelength=520nm,dxy=40nm,dz=20nm,size=81,3,3")
    assert 20 * fwhm(psf)[0] == pytest.approx(nanometres, abs=2)
    # Sheppard's estimate for a high aperture. The paraxial width is 40% more.
    assert nanometres == pytest.approx(0.886 * 520 / (index - np.sqrt(index**2 - na**2)), rel=0.07)


def test_the_default_confocal_has_the_axial_width_of_a_high_aperture():
    optics = "na=1.4,ni=1.515,wavelength=520nm,excitation=488nm,pinhole=1AU"
    psf = kernel(f"confocal:{optics},dxy=40nm,dz=20nm,size=61,3,3")
    assert 20 * fwhm(psf)[0] == pytest.approx(397, abs=2)


def test_a_light_sheet_multiplies_the_detection_psf_by_its_profile():
    detection = kernel(f"widefield:{OPTICS},size=15,21,21")
    sheet = 0.5 ** ((100 * np.arange(-7, 8) / 400) ** 2)  # a half at 400 nm from the focus
    psf = kernel(f"lightsheet:{OPTICS},sheet=800nm,size=15,21,21")
    np.testing.assert_allclose(psf, detection * sheet[:, None, None], atol=1e-9)


def test_a_thin_sheet_sets_the_axial_resolution():
    """The widths of two near-Gaussian factors add as inverse squares."""
    psf = kernel("lightsheet:na=0.3,ni=1.33,wavelength=520nm,sheet=3um,dxy=400nm,dz=500nm")
    detection = 1.772 * 1.33 * 0.52 / 0.3**2
    assert 0.5 * fwhm(psf)[0] == pytest.approx((3**-2 + detection**-2) ** -0.5, rel=0.01)
    assert 0.4 * fwhm(psf)[1] == pytest.approx(0.514 * 0.52 / 0.3, rel=0.03)
    assert axis_of(psf)[0] < 1e-3


def test_a_spinning_disk_agrees_with_a_sum_over_its_pinholes():
    """On the axis, the excitation is the light that falls through each hole of the array."""
    z, pinhole, spacing = np.array([0, 0.4, 1.2, 2.4]), 0.5, 1.5
    i, j = np.mgrid[-14:15, -14:15].reshape(2, -1, 1)
    hole = np.mgrid[-20:21, -20:21].reshape(2, -1) * pinhole / 41
    y, x = hole[:, np.hypot(*hole) <= pinhole / 2]
    distances = np.hypot(spacing * j * np.sqrt(0.75) + y, spacing * (i + j / 2) + x).ravel()
    lens, radii = Lens(1.2, 1.5, 1.5, depth=0, paraxial=False), np.linspace(0, 18, 3000)
    excited = [
        np.interp(distances, radii, row, right=0).sum() for row in lens.intensity(0.45, z, radii)
    ]
    expected = excited * lens.intensity(0.5, z, radii[:1])[:, 0]
    disk = f"spinning-disk:{OPTICS},excitation=450nm,pinhole=500nm,size=49,3,3"
    for text in ("3", "1.5um"):
        found = axis_of(kernel(f"{disk},spacing={text}"))[[24, 28, 36, 48]]
        np.testing.assert_allclose(found, expected / expected[0], rtol=0.02)


def test_a_disk_with_distant_pinholes_is_a_confocal_with_the_wavelengths_swapped():
    swapped = CONFOCAL.replace("=500nm", "=450nm").replace("excitation=450", "excitation=500")
    disk = CONFOCAL.replace("confocal", "spinning-disk")
    np.testing.assert_allclose(
        kernel(f"{disk},pinhole=500nm,spacing=40"), kernel(f"{swapped},pinhole=500nm"), atol=2e-3
    )


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (f"lightsheet:{OPTICS}", "sheet=3um"),
        (f"lightsheet:{OPTICS},sheet=3", "needs a unit"),
        (f"spinning-disk:{OPTICS},pinhole=0", "passes no light"),
        (f"spinning-disk:{OPTICS},spacing=0.5", "spacing=5"),
        (f"spinning-disk:{OPTICS},spacing=250um", "projected into the sample"),
    ],
)
def test_an_impossible_sheet_or_disk_is_refused(spec, message):
    with pytest.raises(InputError, match=message):
        kernel(spec)


def test_a_widefield_cone_spans_the_stack_but_version_1_is_still_recognised():
    spec, info = "widefield:na=1.4,ni=1.515,wavelength=520nm", stack(planes=24)
    assert len(load_psf(spec, info, 0).kernel) == 47
    old, _ = version_1_psf.recorded_for_channel({"psf_sha256": ""}, {}, spec, info, 0)
    assert "size=33,101,101" in old["psf"]


def test_a_very_deep_stack_gets_a_cone_of_bounded_size():
    optics = "widefield:na=1.4,ni=1.515,wavelength=520nm,dxy=200nm,dz=500nm,quadrature=0"
    size = model_psf(optics, Acquisition(planes=5000)).kernel.size
    assert size == pytest.approx(CONE_VALUES, rel=0.05)


def test_a_deep_cone_has_the_values_of_a_shallow_one():
    spec = "widefield:na=1.4,ni=1.515,wavelength=520nm,dxy=130nm,dz=300nm,size=41,31,35"
    deep, plain = (model_psf(spec, Acquisition(planes=n)).kernel for n in (30, None))
    np.testing.assert_allclose(deep, plain, atol=1e-12 * plain.max())


def test_every_widefield_plane_holds_the_same_light():
    planes = kernel(f"widefield:{OPTICS},size=11,301,301").sum(axis=(1, 2))
    np.testing.assert_allclose(planes, planes[5], rtol=0.005)


def test_an_index_mismatch_agrees_with_adaptive_integration():
    def amplitude(rho):
        path = 20 * np.sqrt(1.33**2 - (1.3 * rho) ** 2) - 24 * np.sqrt(1.5**2 - (1.3 * rho) ** 2)
        return special.j0(4 * np.pi * 1.3 * 0.4 * rho) * np.exp(4j * np.pi * path) * rho

    exact = abs(integrate.quad(amplitude, 0, 1, complex_func=True, limit=500)[0]) ** 2
    lens = Lens(1.3, 1.5, 1.33, depth=20, paraxial=False)
    assert lens.intensity(0.5, np.array([24.0]), np.array([0.4])) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("na", [1.2, 1.45])
def test_depth_in_a_mismatched_sample_makes_the_psf_long_and_lopsided_but_shifts_nothing(na):
    optics = f"widefield:{OPTICS.replace('1.2', str(na))},ns=1.33,size=61,5,5"
    shallow, deep = (kernel(f"{optics},depth={depth}um") for depth in (0, 15))
    assert axis_of(deep).argmax() == 30
    assert fwhm(deep)[0] > 1.3 * fwhm(shallow)[0]
    assert np.abs(axis_of(deep) - axis_of(deep)[::-1]).max() > 0.1


def test_a_closed_pinhole_gives_the_product_of_two_widefield_psfs():
    emission, excitation = (
        kernel(f"widefield:{optics},size=21,41,41")
        for optics in (OPTICS, OPTICS.replace("500", "450"))
    )
    np.testing.assert_allclose(kernel(f"{CONFOCAL},pinhole=0"), emission * excitation, atol=1e-3)


def test_a_pinhole_convolves_the_emission_with_its_disc():
    emission = kernel(f"widefield:{OPTICS},size=21,61,61")
    excitation = kernel(f"widefield:{OPTICS.replace('500', '450')},size=21,41,41")
    detected = signal.fftconvolve(emission, kernel("defocus:10")[None], "valid")
    expected = excitation * detected / (excitation * detected).max()
    np.testing.assert_allclose(kernel(f"{CONFOCAL},pinhole=800nm"), expected, atol=2e-3)
    airy_units = 800 / (1.21967 * 500 / 1.2)
    np.testing.assert_allclose(kernel(f"{CONFOCAL},pinhole={airy_units}AU"), expected, atol=2e-3)


def test_missing_optics_come_from_each_channels_metadata():
    info = stack(
        channels=(Channel(emission_nm=461), Channel(emission_nm=610)),
        objective=Objective(na=1.4, immersion_index=1.515),
    )
    for channel, wavelength in enumerate((461, 610)):
        given = load_psf(f"widefield:na=1.4,ni=1.515,wavelength={wavelength}nm", stack(), 0)
        found = load_psf("widefield", info, channel)
        assert found.description == given.description
        np.testing.assert_allclose(found.kernel, given.kernel)
    assert "na=1.1," in load_psf("widefield:na=1.1", info, 0).description


def test_what_is_assumed_is_said_each_time():
    for _ in range(2):
        with pytest.warns(RestoreWarning, match=r"in water.*excitation.*pinhole of 1 AU"):
            load_psf("confocal:na=1.2,wavelength=520nm", stack(), 0)


def test_the_psf_is_no_deeper_than_the_stack_can_use():
    spec = "widefield:na=1.2,ni=1.33,wavelength=520nm"
    assert len(load_psf(spec, stack(planes=3), 0).kernel) == 5
    airy = load_psf(f"airy:{0.609835 * 520 / 1.2}nm", stack(), 0).kernel
    np.testing.assert_allclose(load_psf(spec, stack(planes=1), 0).kernel, airy, atol=5e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("wavelength=520nm", "na is missing"),
        ("na=1.4", "wavelength is missing"),
        ("na=1.4,wavelength=520", "wavelength=520nm"),
        ("na=1.4,wavelength=520um", "no light microscope"),
        ("na=1.4,wavelength=520nm,ni=1.33", "below the immersion"),
        ("na=1.4,wavelenght=520nm", "Did you mean 'wavelength'"),
        ("na=1.4,wavelength=520nm,dxy=130um", "out of all proportion"),
        ("na=1.4,wavelength=520nm,ns=1.33,depth=1m", "out of all proportion"),
        ("na=1.4,wavelength=520nm,dxy=0.13nm", "over the limit"),
        ("na=1.4,wavelength=520nm,ns=1.33,model=born-wolf", "gibson-lanni"),
        ("na=1.4,wavelength=520nm,pinhole=50um", "1AU"),
    ],
)
def test_impossible_optics_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        load_psf(f"confocal:{arguments}", stack(), 0)
