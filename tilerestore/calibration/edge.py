"""A round PSF from a straight edge between two even areas (Davarian, section 6.7).

A slanted edge meets the pixels at every phase, so sorting them by their distance from it gives
its profile at a fraction of a pixel.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize, special

from tilerestore.calibration.rings import Rings, fit_rings
from tilerestore.calibration.survey import Picture, Pixels
from tilerestore.core.windows import Window, origin_of, shift
from tilerestore.errors import InputError, warn
from tilerestore.psf.kernel import Floats, standardise
from tilerestore.psf.measures import FWHM_PER_SIGMA, noise_gain

BLOCK_PIXELS = 1 << 20
SIDES = (512, 256, 128, 64)
"""The sides of the windows in which an edge is looked for. A longer edge is a better one."""
TRIES = 6
"""Windows of each size and block that are fitted."""
MIN_LENGTH = 16
BAND = 12
"""FWHM on either side of the edge that are used."""
MIN_BAND = 2
MIN_CONTRAST = 4
"""The height of the edge, in standard deviations of the noise."""
MAX_UNEVENNESS = 0.02
"""What an ideal edge leaves unexplained, noise aside, as a share of its height."""
GRAIN = np.array([1.5, 1.5])
"""The Gaussian that smooths noise away before unevenness is judged."""
MAX_SHADING = 0.25
"""The change of level across the plateaus, as a share of the height."""
MAX_BOW = 0.01
"""How far an edge may bend, as a share of its length. Lens distortion is less than this."""
ALIASED = 2.5
"""The FWHM in pixels below which an edge must be slanted."""
BINS_PER_WIDTH = 24


@dataclass(frozen=True, eq=False)
class Edge:
    window: Window
    angle: float
    """Degrees anticlockwise from the x axis, from 0 to 180."""
    width: float
    """About the FWHM of the line spread function."""
    distance: Floats
    """Each nearby pixel's distance from the edge, positive on the bright side."""
    level: Floats
    """Those pixels' values, scaled to an edge of height 1, with shading along it removed."""
    scatter: float

    @property
    def precision(self) -> float:
        return math.sqrt(np.count_nonzero(np.abs(self.distance) < 2)) / self.scatter


@dataclass(frozen=True, eq=False)
class EdgePsf:
    kernel: Floats
    edge: Edge
    rings: Rings


def psf_from_edge(picture: Picture) -> EdgePsf:
    edge = _best_edge(picture)
    phases = np.sort(edge.distance[np.abs(edge.distance) < 2])
    if edge.width < ALIASED and np.diff(phases).max() > 0.5:
        raise InputError(
            f"The edge, at {edge.angle:.1f}°, follows the pixel grid, which hides a PSF as narrow "
            "as this one. Give an edge that is slanted by 3° to 15°."
        )
    sides = (edge.level[sign * edge.distance > edge.width] for sign in (-1, 1))
    quiet, loud = sorted(np.median(np.abs(np.diff(side))) for side in sides)
    if quiet < loud / 100 and loud > 1e-3:
        warn(
            "One side of the edge has no noise, so it may be clipped, which makes the PSF too "
            "narrow. Use an edge whose two sides lie within the camera's range."
        )
    distance, level, counts = _profile(edge.distance, edge.level, edge.width / BINS_PER_WIDTH)
    rings = fit_rings(distance, level, edge.scatter / np.sqrt(counts), edge.width)
    return EdgePsf(standardise(rings.kernel()), edge, rings)


def _best_edge(picture: Picture) -> Edge:
    for block in picture.blocks(BLOCK_PIXELS):
        pixels = picture.read(block)
        for windows in _candidates(pixels):
            fits = (_fit(pixels[w].astype(float), shift(w, origin_of(block))) for w in windows)
            if edges := [edge for edge in fits if edge]:
                return max(edges, key=lambda edge: edge.precision)
    raise InputError(
        "Found no straight, sharp edge between two even areas. Point at one with --region, "
        f"at least {MIN_LENGTH} pixels long and with nothing else in the box, or use a model PSF."
    )


def _gradients(pixels: Floats | Pixels) -> list[Floats]:
    return [ndimage.gaussian_filter(pixels, 2, order, output=float) for order in ((1, 0), (0, 1))]


def _candidates(pixels: Pixels) -> Iterator[list[Window]]:
    """For each size, the windows whose gradients are most like those of one edge."""
    if min(pixels.shape) < MIN_LENGTH // 2:
        return
    gy, gx = _gradients(pixels)
    for shape in dict.fromkeys(tuple(min(side, n) for n in pixels.shape) for side in SIDES):
        starts = (
            np.linspace(0, n - side, 1 + math.ceil(3 * (n - side) / side)).astype(int).tolist()
            for n, side in zip(pixels.shape, shape, strict=True)
        )
        ranked = []
        for corner in itertools.product(*starts):
            window = tuple(slice(i, i + side) for i, side in zip(corner, shape, strict=True))
            y, x = gy[window], gx[window]
            # The first is 0 for a line or a texture, whose gradients cancel.
            net, gross = math.hypot(y.sum(), x.sum()), np.hypot(y, x).sum()
            if net > 0:
                ranked.append((net**2 / gross, window))
        ranked.sort(key=lambda entry: -entry[0])
        yield [window for _, window in ranked[:TRIES]]


def _frame(pixels: Floats) -> tuple[Floats, Floats, float]:
    """Each pixel's place across and along a first guess at the edge, and the normal's angle."""
    gy, gx = _gradients(pixels)
    strength = np.maximum(gy * gy.sum() + gx * gx.sum(), 0)
    weights = np.maximum(strength - strength.max() / 2, 0) + np.finfo(float).tiny
    y, x = (grid - np.average(grid, weights=weights) for grid in np.indices(pixels.shape))
    moments = np.sum(weights * (x + 1j * y) ** 2)
    normal = np.angle(-moments) / 2
    if math.sin(normal) * gy.sum() + math.cos(normal) * gx.sum() < 0:
        normal += math.pi
    sine, cosine = math.sin(normal), math.cos(normal)
    return y * sine + x * cosine, y * cosine - x * sine, float(normal)


def _locate(across: Floats, along: Floats, level: Floats) -> tuple[Floats, float]:
    """The parabola that the edge follows and its FWHM, from a Gaussian edge on a tilted plane."""
    powers = np.vander(along, 3)
    plane = np.linalg.qr(np.column_stack([np.ones_like(along), along, across]))[0]
    target = level - plane @ (plane.T @ level)

    def residual(p: Floats) -> Floats:
        step = special.ndtr((across - powers @ p[:3]) / p[3])
        step -= plane @ (plane.T @ step)
        return target - step * (step @ target) / (step @ step + np.finfo(float).tiny)

    bounds = ([-np.inf] * 3 + [0.2], np.inf)
    fit = optimize.least_squares(residual, [0, 0, 0, 2.0], bounds=bounds, max_nfev=20, ftol=1e-5)
    return fit.x[:3], float(fit.x[3] * FWHM_PER_SIGMA)


def _fit(pixels: Floats, window: Window) -> Edge | None:
    pixels = (pixels - pixels.mean()) / pixels.std()
    across, along, normal = _frame(pixels)
    length = np.ptp(along[np.abs(across) < 1]) + 1 if np.abs(across).min() < 1 else 0
    if length < MIN_LENGTH:
        return None
    along = along / length
    width = 5.0
    for _ in range(2):
        near = np.abs(across) < 4 * width + 4
        every = 1 + np.count_nonzero(near) // 20_000
        curve, width = _locate(across[near][::every], along[near][::every], pixels[near][::every])
        across = across - np.polyval(curve, along)
        normal -= math.atan(curve[1] / length)
        band = np.abs(across) < BAND * width
        room = min(np.count_nonzero(band & (sign * across > 0)) for sign in (-1, 1)) / length
        if room < MIN_BAND * width or abs(curve[0]) / 4 > MAX_BOW * length + 0.5:
            return None
    judged = _judge(pixels, across, along, band, width)
    if judged is None:
        return None
    angle = (90 - math.degrees(normal)) % 180
    return Edge(window, angle, width, across[band], *judged)


def _judge(
    pixels: Floats, across: Floats, along: Floats, band: NDArray[np.bool_], width: float
) -> tuple[Floats, float] | None:
    """The `level` and `scatter` for an `Edge`, or None if the edge is not clean."""
    distance, level, place = across[band], pixels[band], along[band]
    step = special.ndtr(distance * FWHM_PER_SIGMA / width)
    terms = np.column_stack([np.ones_like(step), step, distance, place, place * step])
    dark, height, slope, tilt, growth = np.linalg.lstsq(terms, level)[0]
    if max(abs(slope) * np.ptp(distance), abs(growth)) >= MAX_SHADING * height:
        return None
    level = (level - dark - tilt * place) / (height + growth * place)
    centres, profile, _ = _profile(distance, level, width / BINS_PER_WIDTH)
    residual = np.zeros(pixels.shape)
    residual[band] = level - np.interp(distance, centres, profile)
    scatter = max(float(residual[band].std()), 1e-4)
    # Noise shrinks under smoothing; texture, a second edge and a ragged one do not.
    smooth = ndimage.gaussian_filter(residual, GRAIN)
    noise = 2 * scatter**2 * noise_gain(GRAIN)
    uneven = max(np.mean(smooth[part] ** 2) for part in (band, np.abs(across) < width + 1))
    departure = level - step - slope / height * distance
    stripes, ripple, counts = _profile(distance, departure, width)
    far = np.abs(stripes) > 2 * width
    waviness = np.sum((counts * ripple**2 - 2 * scatter**2)[far]) / max(counts[far].sum(), 1)
    if scatter > 1 / MIN_CONTRAST or max(uneven - noise, waviness) > MAX_UNEVENNESS**2:
        return None
    return level, scatter


def _profile(distance: Floats, level: Floats, width: float) -> tuple[Floats, Floats, Floats]:
    """The mean distance, the mean level and the number of the pixels in each bin of `width`."""
    _, bins, counts = np.unique(np.round(distance / width), return_inverse=True, return_counts=True)
    sizes = counts.astype(float)
    return np.bincount(bins, distance) / sizes, np.bincount(bins, level) / sizes, sizes
