"""PSFs of fluorescence microscopes, from the optics in the spec or else in the image's metadata."""

import math
from collections.abc import Callable

import numpy as np

from tilerestore.psf.kernel import Floats, offsets
from tilerestore.psf.measures import FWHM_PER_SIGMA
from tilerestore.psf.optics import Lens, look_up, through_pinhole, through_pinhole_array
from tilerestore.psf.quadrature import discretise_radial, discretise_table
from tilerestore.psf.shapes import AIRY_REACH, GAUSSIAN_REACH, RESOLVED_AIRY
from tilerestore.psf.spec import Spec
from tilerestore.psf.units import format_length, split_quantity

TABLE_STEPS = 64
"""Entries of a radial table per Airy radius: interpolation then errs by 0.02% of the peak."""

CONE_VALUES = 1 << 23
"""A widefield PSF has no end: each plane holds as much light as the next. It reaches through the
whole stack, unless it would then have more values than this."""
HAZE_DEPTHS = 6
"""Focal depths kept on either side of the focus where far light is weak, or the depth unknown."""
CONFOCAL_DEPTHS = 2
CONE = 3.3
"""Airy radii by which the cone of light widens with each focal depth."""

IMMERSIONS = (("air", 1.0, 0.95), ("water", 1.333, 1.27), ("oil", 1.515, math.inf))
"""Each medium's index, and the largest NA of the objectives that are made for it."""

# Far outside real use. They catch a wrong unit, and bound the time that a model takes.
WAVELENGTHS = (0.1, 20.0)
MIN_AIRY_PIXELS = 0.05
MAX_AIRY_RADII = 1000
MAX_WAVES = 5000
MAX_PINHOLE = 20
MAX_SPACING = 50
"""Between the pinholes of a spinning disk, in Airy units."""
USUAL_SPACING = 5
"""In pinhole diameters: 250 µm between holes of 50 µm, as on a Yokogawa CSU-X1."""


def widefield(spec: Spec) -> Floats:
    lens = _lens(spec)
    wavelength = _wavelength(spec, "wavelength", spec.acquisition.emission)

    def table(z: Floats, radii: Floats) -> Floats:
        return lens.intensity(wavelength, z, radii)

    return _rasterise(spec, table, lens, wavelength, _cone_depths(spec, lens, wavelength), 1)


def _cone_depths(spec: Spec, lens: Lens, wavelength: float) -> float:
    """The focal depths at which the cone fills `CONE_VALUES`."""
    if (spec.acquisition.planes or 1) == 1 or not spec.acquisition.whole_cone:
        return HAZE_DEPTHS
    radius, voxel = CONE * lens.airy_radius(wavelength), math.prod(map(spec.step, (-3, -2, -1)))
    values_of_one = 8 * lens.focal_depth(wavelength) * radius**2 / voxel
    return max((CONE_VALUES / values_of_one) ** (1 / 3), HAZE_DEPTHS)


def confocal(spec: Spec) -> Floats:
    """The excitation's PSF, times the emission's as seen through the pinhole."""
    lens = _lens(spec)
    emission = _wavelength(spec, "wavelength", spec.acquisition.emission)
    excitation = _excitation(spec, emission)
    airy_radius = lens.airy_radius(emission)
    units = _pinhole(spec, 2 * airy_radius)

    def table(z: Floats, radii: Floats) -> Floats:
        radius = units * TABLE_STEPS
        wider = np.arange(len(radii) + int(radius) + 2) * radii[1]
        emitted = lens.intensity(emission, z, wider)
        detected = through_pinhole(emitted, len(radii), radius, TABLE_STEPS)
        return lens.intensity(excitation, z, radii) * detected

    depths = min(CONFOCAL_DEPTHS + units / 2, HAZE_DEPTHS)
    return _rasterise(spec, table, lens, emission, depths, sharpening=2)


def spinning_disk(spec: Spec) -> Floats:
    """The emission's PSF, times the excitation's as seen through all the disk's pinholes.

    A camera records where the light lands, so the two swap the roles that they have in a point
    scanner. Light from far out of focus passes through neighbouring pinholes, and leaves a haze.
    """
    lens = _lens(spec)
    emission = _wavelength(spec, "wavelength", spec.acquisition.emission)
    excitation = _excitation(spec, emission)
    airy_unit = 2 * lens.airy_radius(emission)
    pinhole = _pinhole(spec, airy_unit) * airy_unit
    spacing = _spacing(spec, pinhole, airy_unit)

    def table(z: Floats, radii: Floats) -> Floats:
        excited = through_pinhole_array(lens, excitation, z, radii, pinhole, spacing)
        return lens.intensity(emission, z, radii) * excited

    return _rasterise(spec, table, lens, emission, HAZE_DEPTHS, sharpening=1)


def lightsheet(spec: Spec) -> Floats:
    """The detection objective's PSF, times a Gaussian sheet of light in its focal plane."""
    lens = _lens(spec)
    wavelength = _wavelength(spec, "wavelength", spec.acquisition.emission)
    if "sheet" not in spec:
        raise spec.error("sheet is missing. Add the sheet's thickness (FWHM), as in sheet=3um.")
    sigma = spec.physical("sheet", None) / FWHM_PER_SIGMA

    def table(z: Floats, radii: Floats) -> Floats:
        sheet = np.exp(-(((z - z[len(z) // 2]) / sigma) ** 2) / 2)
        return lens.intensity(wavelength, z, radii) * sheet[:, None]

    depths = min(GAUSSIAN_REACH * sigma / lens.focal_depth(wavelength), HAZE_DEPTHS)
    return _rasterise(spec, table, lens, wavelength, depths, sharpening=1)


def _rasterise(
    spec: Spec,
    table: Callable[[Floats, Floats], Floats],
    lens: Lens,
    wavelength: float,
    depths: float,
    sharpening: int,
) -> Floats:
    """`depths` focal depths around the best focus. The band is `sharpening` times the lens's."""
    airy_radius = lens.airy_radius(wavelength)
    scales = [airy_radius / spec.step(axis) for axis in (-2, -1)]
    planes, halves = _extent(spec, scales, depths, lens.focal_depth(wavelength), sharpening)
    corner = math.hypot(*((half + 0.5) / scale for half, scale in zip(halves, scales, strict=True)))
    waves = (planes[-1] + lens.depth) / wavelength
    if min(scales) < MIN_AIRY_PIXELS or corner > MAX_AIRY_RADII or waves > MAX_WAVES:
        raise spec.error(
            f"the Airy disc has a radius of {format_length(airy_radius)}, out of all proportion "
            "to the voxels, the size or the depth. Check them, and set dxy= and dz= if the "
            "image's own are wrong."
        )
    radii = np.arange(int(corner * TABLE_STEPS) + 2) * airy_radius / TABLE_STEPS
    values = table(planes + lens.best_focus(wavelength), radii)
    order = spec.order(resolved=min(scales) >= RESOLVED_AIRY * sharpening)
    # Smaller kernels keep the bits whose hash format version 1 recorded.
    if depths > HAZE_DEPTHS and planes[-1] > HAZE_DEPTHS * lens.focal_depth(wavelength):
        return discretise_table(values, TABLE_STEPS, halves, scales, order)
    return discretise_radial(lambda r: look_up(values, r * TABLE_STEPS), halves, scales, order)


def _extent(
    spec: Spec, scales: list[float], depths: float, focal_depth: float, sharpening: int
) -> tuple[Floats, list[int]]:
    """The z of each plane, and the pixels on either side of the axis."""
    planes = spec.acquisition.planes
    if planes == 1 or (planes is None and spec.voxel[0] is None):
        return np.zeros(1), spec.halves([AIRY_REACH * scale for scale in scales])
    step = spec.step(-3)
    # Light from further away than the stack is deep never passes between two of its planes.
    reach = min(depths * focal_depth / step, planes - 1 if planes else math.inf)
    width = max(AIRY_REACH, CONE * reach * step / focal_depth / sharpening)
    half, *halves = spec.halves([reach, *(width * scale for scale in scales)])
    return offsets(half) * step, halves


def _lens(spec: Spec) -> Lens:
    known = spec.acquisition
    if "na" not in spec and not known.na:
        raise spec.error("na is missing, and the image does not record it. Add it, as in na=1.4.")
    na = spec.number("na", known.na)
    medium, usual, _ = next(immersion for immersion in IMMERSIONS if na <= immersion[2])
    if "ni" not in spec and not known.immersion_index:
        spec.assumptions.append(f"an objective in {medium} (set ni=)")
    ni = spec.number("ni", known.immersion_index or usual)
    ns = spec.number("ns", known.sample_index or ni)
    if not (1 <= ni < 3 and 1 <= ns < 3):
        raise spec.error(f"ni is {ni:g} and ns is {ns:g}. Give refractive indices from 1 to 3.")
    if not 0.001 <= na < ni:
        raise spec.error(
            f"na is {na:g}, but it must be positive and below the immersion's index, {ni:g}. "
            "Set ni=1.333 for water or ni=1.515 for oil."
        )
    paraxial = spec.choice("model", ("born-wolf", "gibson-lanni"), "gibson-lanni") == "born-wolf"
    if paraxial and "ns" in spec and ns != ni:
        raise spec.error("born-wolf knows no index mismatch. Use model=gibson-lanni, or drop ns.")
    return Lens(na, ni, ns, _depth(spec, matters=ns != ni and not paraxial), paraxial)


def _depth(spec: Spec, *, matters: bool) -> float:
    if not matters:
        if "depth" in spec and spec.physical("depth", None, zero=True):
            spec.assumptions.append("no index mismatch, so depth has no effect (set ns=)")
        return 0.0
    middle = ((spec.acquisition.planes or 1) - 1) * (spec.voxel[0] or 0) / 2
    if "depth" not in spec:
        spec.assumptions.append(f"a focus {format_length(middle)} into the sample (set depth=)")
    return spec.physical("depth", middle, zero=True)


def _wavelength(spec: Spec, key: str, known: float | None) -> float:
    if key not in spec and not known:
        raise spec.error(
            f"{key} is missing, and the image does not record it. Add it, as in {key}=520nm."
        )
    wavelength = spec.physical(key, known)
    if not WAVELENGTHS[0] <= wavelength <= WAVELENGTHS[1]:
        raise spec.error(
            f"{key} is {format_length(wavelength)}, which no light microscope uses. "
            f"Give it as in {key}=520nm."
        )
    return wavelength


def _excitation(spec: Spec, emission: float) -> float:
    if "excitation" not in spec and not spec.acquisition.excitation:
        spec.assumptions.append("an excitation as long as the emission (set excitation=)")
    return _wavelength(spec, "excitation", spec.acquisition.excitation or emission)


def _spacing(spec: Spec, pinhole: float, airy_unit: float) -> float:
    """The distance between neighbouring pinholes, projected into the sample."""
    if not pinhole:
        raise spec.error("a disk with pinholes of 0 passes no light. Give one, as in pinhole=1AU.")
    if "spacing" not in spec:
        spec.assumptions.append(f"pinholes {USUAL_SPACING} diameters apart (set spacing=)")
        spacing = spec.number("spacing", USUAL_SPACING) * pinhole
    else:
        value, unit = split_quantity(spec.texts("spacing")[0], spec.label("spacing"))
        scale = {"": pinhole, "au": airy_unit}.get(unit)
        spacing = value * scale if scale else spec.physical("spacing", None)
    if not pinhole <= spacing <= MAX_SPACING * airy_unit:
        raise spec.error(
            f"the pinholes are {spacing / airy_unit:.3g} Airy units apart; the range is their own "
            f"diameter to {MAX_SPACING}. Give the spacing in pinhole diameters, as in spacing=5, "
            "or as a length projected into the sample."
        )
    return spacing


def _pinhole(spec: Spec, airy_unit: float) -> float:
    """The pinhole's diameter in Airy units."""
    if "pinhole" not in spec:
        # Scan heads magnify by a factor that files do not record, so this is only a guess.
        recorded = (spec.acquisition.pinhole or 0) / airy_unit
        units = float(f"{recorded:.3g}") if 0.1 <= recorded <= MAX_PINHOLE else 1.0
        spec.assumptions.append(f"a pinhole of {units:g} AU (set pinhole=)")
        spec.settle("pinhole", f"{units:g}AU")
        return units
    units, unit = split_quantity(spec.texts("pinhole")[0], spec.label("pinhole"))
    if unit not in ("", "au"):
        units = spec.physical("pinhole", None, zero=True) / airy_unit
    if not 0 <= units <= MAX_PINHOLE:
        raise spec.error(
            f"the pinhole is {units:.3g} Airy units wide; the range is 0 to {MAX_PINHOLE}. "
            "Give it as in pinhole=1AU, or as its diameter projected into the sample."
        )
    return units
