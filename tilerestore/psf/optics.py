"""Scalar diffraction by a microscope objective, as tables of intensity against z and radius.

Born and Wolf, Principles of Optics, section 8.8; Gibson and Lanni, J. Opt. Soc. Am. A 9 (1992)
154. The amplitude is the integral over the pupil's radius ρ

    A(z, r) = ∫ J0(k NA r ρ) exp(i k W(z, ρ)) ρ dρ,   k = 2π / λ,

and the two differ in the path difference W. All lengths are in micrometres.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tilerestore.psf.kernel import Floats
from tilerestore.psf.shapes import AIRY_ZERO

PUPIL_BLOCK = 256
"""Pupil nodes summed at a time, which bounds the memory."""
HANKEL_STEPS = 32
"""Samples per Airy radius, when a plane is transformed."""


@dataclass(frozen=True)
class Lens:
    na: float
    immersion_index: float
    sample_index: float
    depth: float
    """How far the point lies below the coverslip."""
    paraxial: bool
    """Born and Wolf's defocus, which knows nothing of the sample; else Gibson and Lanni's."""

    def airy_radius(self, wavelength: float) -> float:
        return AIRY_ZERO * wavelength / (2 * math.pi * self.na)

    def focal_depth(self, wavelength: float) -> float:
        """The first axial zero, in the paraxial limit."""
        return 2 * self.immersion_index * wavelength / self.na**2

    def path(self, z: Floats, rho: Floats) -> NDArray[np.complex128]:
        """W(z, ρ) with the focus moved `z` into the sample. Evanescent light makes it complex."""
        sine = (self.na * rho).astype(complex)
        if self.paraxial:
            return np.outer(z, sine**2 / (2 * self.immersion_index))
        in_sample = np.sqrt(self.sample_index**2 - sine**2)
        in_immersion = np.sqrt(self.immersion_index**2 - sine**2)
        return self.depth * in_sample - np.outer(z, in_immersion)

    def intensity(self, wavelength: float, z: Floats, radii: Floats) -> Floats:
        """|A|², with shape (z, radii)."""
        from scipy.special import j0

        k = 2 * math.pi / wavelength
        paths = self.path(z[[0, -1]], np.linspace(0, 1, 64)).real
        phase_range = k * (self.na * radii[-1] + np.abs(np.diff(paths)).sum(axis=1).max())
        rho, weights = _pupil_rule(phase_range, self.sample_index / self.na)
        amplitude = np.zeros((len(z), len(radii)), complex)
        for start in range(0, len(rho), PUPIL_BLOCK):
            block = slice(start, start + PUPIL_BLOCK)
            pupil = np.exp(1j * k * self.path(z, rho[block])) * (rho * weights)[block]
            amplitude += pupil @ j0(k * self.na * np.outer(rho[block], radii))
        return np.abs(amplitude) ** 2

    def best_focus(self, wavelength: float) -> float:
        """The z of the brightest point on the axis, which an index mismatch moves."""
        if self.paraxial:
            return 0.0
        nominal = self.depth * self.immersion_index / self.sample_index
        focus, reach = nominal, abs(nominal - self.depth) * 2 + self.focal_depth(wavelength)
        for _ in range(2):
            z = focus + np.linspace(-reach, reach, 801)
            focus, reach = z[self.intensity(wavelength, z, np.zeros(1)).argmax()], reach / 200
        return float(focus)


def _pupil_rule(phase_range: float, critical: float) -> tuple[Floats, Floats]:
    """Gauss-Legendre panels on [0, 1], each spanning about half a turn of the phase.

    They crowd at the rim and at the `critical` angle, where the phase turns like a square root.
    """
    nodes, weights = np.polynomial.legendre.leggauss(6)
    panels = 8 + int(phase_range / 2)
    angle = (np.pi * (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
    weights = np.tile(weights, panels) * np.sin(angle) * np.pi / (4 * panels)
    ends = np.unique([0, min(critical, 1), 1])[:, None]
    spans = np.diff(ends, axis=0)
    return (ends[:-1] + spans * (1 - np.cos(angle)) / 2).ravel(), (spans * weights).ravel()


def look_up(table: Floats, position: Floats) -> Floats:
    """Interpolate each row of a radial table at fractional column indices."""
    index = np.minimum(position.astype(np.intp), table.shape[1] - 2)
    fraction = position - index
    return table[:, index] * (1 - fraction) + table[:, index + 1] * fraction


def through_pinhole(table: Floats, columns: int, radius: float, detail: float) -> Floats:
    """The first `columns` of a radial table convolved with a disc.

    The disc's `radius`, and the size of the table's finest `detail`, count columns.
    """
    count = 6 + int(3 * radius / detail)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    rings = radius * (nodes + 1) / 2
    angles = math.pi * (np.arange(2 * count) + 0.5) / (2 * count)
    centres = np.arange(columns)
    passed = np.zeros((len(table), columns))
    for ring, weight in zip(rings, weights * (nodes + 1), strict=True):
        for angle in angles:
            distance = np.hypot(centres + ring * math.cos(angle), ring * math.sin(angle))
            passed += weight * look_up(table, distance)
    return passed


def through_pinhole_array(
    lens: Lens, wavelength: float, z: Floats, radii: Floats, diameter: float, spacing: float
) -> Floats:
    """The lens's intensity convolved with a hexagonal array of discs, and averaged over angle.

    The array is periodic, so by Poisson's formula the convolution is a sum over the frequencies g
    of its reciprocal lattice that the lens passes: Σ OTF(z, g) jinc(π g d) J0(2π g r). The term
    of g = 0 is the crosstalk between pinholes, which is the same in every plane.
    """
    from scipy.special import j0, j1

    frequencies, counts = _hexagonal_frequencies(spacing, 2 * lens.na / wavelength)
    disc = np.maximum(math.pi * diameter * frequencies, 1e-9)
    transfer = _transfer(lens, wavelength, z, frequencies, radii[-1] + spacing, 3 * spacing)
    terms = transfer * counts * 2 * j1(disc) / disc
    return np.maximum(terms @ j0(2 * math.pi * np.outer(frequencies, radii)), 0)


def _hexagonal_frequencies(spacing: float, cutoff: float) -> tuple[Floats, Floats]:
    """The distinct lengths below `cutoff` in the reciprocal lattice, and how often each occurs."""
    step = 2 / (math.sqrt(3) * spacing)
    most = math.ceil(cutoff * spacing)
    i, j = np.ogrid[-most : most + 1, -most : most + 1]
    squares, counts = np.unique(i * i + i * j + j * j, return_counts=True)
    lengths = step * np.sqrt(squares)
    return lengths[lengths < cutoff], counts[lengths < cutoff].astype(float)


def _transfer(
    lens: Lens, wavelength: float, z: Floats, frequencies: Floats, reach: float, fade: float
) -> Floats:
    """Each plane's Hankel transform, with shape (z, frequencies). The first frequency is 0.

    Past `reach`, the intensity is faded out over a distance `fade`. The light that this drops is
    counted at frequency 0 only, which spreads it evenly.
    """
    from scipy.special import j0

    k, step = 2 * math.pi / wavelength, lens.airy_radius(wavelength) / HANKEL_STEPS
    radii = np.arange(step / 2, reach + fade, step)
    window = np.cos(np.pi / 2 * np.maximum(radii - reach, 0) / fade) ** 2
    weighted = lens.intensity(wavelength, z, radii) * radii * window * step
    transfer = weighted @ j0(2 * math.pi * np.outer(radii, frequencies))
    # By Parseval's theorem, a plane holds the light that passes the pupil.
    rho, weights = _pupil_rule(100, lens.sample_index / lens.na)
    passed = np.exp(-2 * k * lens.path(z, rho).imag) @ (rho * weights)
    transfer[:, 0] = passed / (k * lens.na) ** 2
    return transfer
