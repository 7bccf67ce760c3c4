"""PSFs that are given by a shape and its size."""

import functools
import math
from collections.abc import Iterable

import numpy as np

from tilerestore.psf.kernel import Floats, offsets
from tilerestore.psf.quadrature import discretise_line, discretise_radial
from tilerestore.psf.spec import Spec

AIRY_ZERO = 3.8317059702075125
"""The first zero of the Bessel function J1."""
RESOLVED_AIRY = 2 * AIRY_ZERO / math.pi
"""The first zero, in pixels, of the narrowest Airy pattern that is sampled without aliasing."""

POINT = 1e-6
"""The width in pixels that stands for 0."""

# How far each kernel reaches, in units of its own size. The first is scipy.ndimage's choice;
# each of the others holds 96% of the light or more.
GAUSSIAN_REACH = 4
AIRY_REACH = 4
SINC_REACH = 6
TURBULENCE_REACH = 5
MOFFAT_LIGHT, MOFFAT_REACH = 0.995, 8
"""A Moffat kernel holds this share of the light, unless it would reach past this many FWHM."""


def delta(spec: Spec) -> Floats:
    return np.ones((1, 1))


def gaussian(spec: Spec) -> Floats:
    sigmas = _widths(spec, "sigma", most=3)
    if "angle" in spec:
        return _tilted_gaussian(spec, sigmas)
    order = spec.order(resolved=True)
    reach = [GAUSSIAN_REACH * sigma + (0.5 if order else 0) for sigma in sigmas]
    return _outer(
        discretise_line(functools.partial(_bell, sigma=sigma), half, order, sigma)
        for sigma, half in zip(sigmas, spec.halves(reach), strict=True)
    )


def _tilted_gaussian(spec: Spec, sigmas: list[float]) -> Floats:
    """The y and x of the Gaussian are turned anticlockwise, as the line of `motion` is."""
    if len(sigmas) == 3 or "quadrature" in spec:
        raise spec.error(
            "angle turns a 2-D Gaussian, sampled at the pixels' centres. Leave it out."
        )
    angle = math.radians(spec.number("angle", None))
    cos, sin = math.cos(angle), math.sin(angle)
    spreads = (math.hypot(sigmas[0] * a, sigmas[1] * b) for a, b in ((cos, sin), (sin, cos)))
    rows, columns = spec.halves([GAUSSIAN_REACH * spread for spread in spreads])
    y, x = offsets(rows)[:, None], offsets(columns)
    return _bell(x * sin + y * cos, sigmas[0]) * _bell(x * cos - y * sin, sigmas[1])


def motion(spec: Spec) -> Floats:
    """A line through the origin, with its ends and its sides shared between pixels."""
    angle = math.radians(spec.number("angle", 0.0))
    rows, columns = _widths(spec, "length", most=1)
    rise, run = -rows * math.sin(angle), columns * math.cos(angle)  # y points down
    length = math.hypot(rise, run)
    halves = spec.halves([abs(rise) / 2 + 1, abs(run) / 2 + 1])
    y, x = offsets(halves[0])[:, None], offsets(halves[1])
    along, across = np.abs(y * rise + x * run) / length, np.abs(y * run - x * rise) / length
    return np.clip((length + 1) / 2 - along, 0, 1) * np.clip(1 - across, 0, 1)


def defocus(spec: Spec) -> Floats:
    """A disc: the exact area that it covers of each pixel."""
    radii = _widths(spec, "radius")
    y, x = (
        np.clip((np.arange(-half, half + 2) - 0.5) / radius, -1, 1)
        for radius, half in zip(radii, spec.halves(radii), strict=True)
    )
    corners = np.outer(np.sign(y), np.sign(x)) * _disc_area(np.abs(y)[:, None], np.abs(x))
    return np.maximum(np.diff(np.diff(corners, axis=0), axis=1), 0)


def _disc_area(height: Floats, width: Floats) -> Floats:
    """The area of the unit disc within the rectangle from the origin to (`height`, `width`)."""

    def under_arc(x: Floats) -> Floats:
        return (x * np.sqrt(1 - x**2) + np.arcsin(x)) / 2

    full_height = np.minimum(width, np.sqrt(1 - height**2))
    return height * full_height + under_arc(width) - under_arc(full_height)


def airy(spec: Spec) -> Floats:
    """A round aperture in focus: (2 J1(v) / v)²."""
    from scipy.special import j1

    def profile(radius: Floats) -> Floats:
        v = np.maximum(AIRY_ZERO * radius, POINT)
        return (2 * j1(v) / v) ** 2

    zeros = _widths(spec, "radius")
    halves = spec.halves([AIRY_REACH * zero for zero in zeros])
    order = spec.order(resolved=min(zeros) >= RESOLVED_AIRY)
    return discretise_radial(profile, halves, zeros, order)


def sinc2(spec: Spec) -> Floats:
    """A rectangular aperture in focus (Davarian 2-4)."""

    def profile(x: Floats, zero: float) -> Floats:
        return np.sinc(x / zero) ** 2

    zeros = _widths(spec, "radius")
    halves = spec.halves([SINC_REACH * zero for zero in zeros])
    order = spec.order(resolved=min(zeros) >= 2)
    return _outer(
        discretise_line(functools.partial(profile, zero=zero), half, order, zero)
        for zero, half in zip(zeros, halves, strict=True)
    )


def turbulence(spec: Spec) -> Floats:
    """A long exposure through Kolmogorov turbulence, whose OTF is exp(-3.44 (λf / r0)^(5/3))."""
    from scipy.special import j0

    widths = _widths(spec, "fwhm")
    halves = spec.halves([TURBULENCE_REACH * width for width in widths])
    order = spec.order(resolved=min(widths) >= RESOLVED_AIRY)
    # The Hankel transform, with lengths in units of the FWHM, which is 0.976 λ / r0.
    frequencies = (np.arange(2000) + 0.5) / 600
    weights = frequencies * np.exp(-3.44 * (frequencies / 0.976) ** (5 / 3))
    radii = np.linspace(0, 4, 500) ** 2
    table = np.array([j0(2 * np.pi * radius * frequencies) @ weights for radius in radii])
    return discretise_radial(lambda r: np.interp(r, radii, table, right=0), halves, widths, order)


def moffat(spec: Spec) -> Floats:
    """(1 + r² / α²)^-β: a star's image (Moffat, Astron. Astrophys. 3 (1969) 455)."""
    widths = _widths(spec, "fwhm")
    beta = spec.number("beta", 2.5)
    if not 1 < beta <= 1000:
        raise spec.error(f"beta is {beta:g}. Give one above 1 and up to 1000, such as beta=2.5.")
    alpha = 0.5 / math.sqrt(2 ** (1 / beta) - 1)  # in units of the FWHM
    # The light beyond a radius r is (1 + r² / α²)^(1 - β).
    exponent = min(math.log(1 - MOFFAT_LIGHT) / (1 - beta), 100)
    reach = min(alpha * math.sqrt(math.expm1(exponent)), MOFFAT_REACH)
    halves = spec.halves([reach * width + 0.5 for width in widths])
    order = spec.order(resolved=min(widths) >= RESOLVED_AIRY)
    return discretise_radial(lambda r: (1 + (r / alpha) ** 2) ** -beta, halves, widths, order)


def mtf(spec: Spec) -> Floats:
    """The sampled Gaussian whose transfer function has the given value at Nyquist."""
    values = spec.numbers("nyquist", most=2)
    if not all(0 < value <= 1 for value in values):
        raise spec.error("the MTF at Nyquist must be above 0 and at most 1. Write 25% as 0.25.")
    return _outer(_bell_with_mtf(value) for value in (values[0], values[-1]))


def _bell_with_mtf(value: float) -> Floats:
    """By bisection: aliasing at Nyquist makes the continuous formula wrong by a factor of 2."""
    x = offsets(20)
    narrow, wide = POINT, 3.0
    for _ in range(50):
        sigma = (narrow + wide) / 2
        line = _bell(x, sigma)
        if line @ np.cos(np.pi * x) > value * line.sum():
            narrow = sigma
        else:
            wide = sigma
    return line


def _widths(spec: Spec, key: str, most: int = 2) -> list[float]:
    widths = spec.pixels(key, most)
    if not any(widths):
        raise spec.error(f"{key} is 0. Give one above 0, or use the PSF delta for no blur.")
    return [max(width, POINT) for width in widths]


def _bell(x: Floats, sigma: float) -> Floats:
    return np.exp(-((x / sigma) ** 2) / 2)


def _outer(lines: Iterable[Floats]) -> Floats:
    return functools.reduce(np.multiply.outer, lines)
