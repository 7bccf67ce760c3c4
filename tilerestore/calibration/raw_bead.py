"""Turn the picture of one bead into a PSF, and leave a finished PSF exactly as it is.

Each step looks for what only a camera or a convention would have caused: a flat floor, light that
wraps around the array's corner, or a round, symmetric spot that is not at the origin. Lopsided
kernels and wide skirts show none of these.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Window, clip, shape_of, within
from tilerestore.psf.kernel import Floats, check_size
from tilerestore.psf.measures import half_width, line_through

MIN_SIDE = 7
"""In a smaller kernel, the rim is part of the PSF."""
RIM = 0.3
"""The share of a plane's pixels, farthest from the peak, that shows the floor."""
PEAK_CONTRAST = 1.5
"""The peak is at least this many times the floor. Anything flatter is a box blur."""
OFFSET_SHARE = 0.02
"""A floor that stands clear of its noise is removed if it holds this share of the sum."""
CLIPPED_SHARE = 0.25
"""The same for a floor that does not, such as noise that was clipped at 0."""
NOISE_SHARE = 0.05
"""Noise is removed if it puts an error of this size on the transfer function."""
FLAT = 0.2
"""How much a floor may fall across the rim, as a share of its level. A PSF's skirt falls more."""
CONSTANT = 0.004
"""A floor is free of noise if its standard deviation is below this share of its level."""
ROUGH = 0.2
"""The least median second difference of noise, in standard deviations. White noise has 0.67."""
BRIGHT = 0.05
"""The share of the peak from which a pixel counts towards the PSF's shape."""
FAR = 1.5
"""Pixels from the origin. A nearer spot may be where it is on purpose."""
NEAR = 0.2
"""Pixels from the origin. A nearer spot is centred well enough."""


class _Limits(NamedTuple):
    """What a spot must be like to be moved."""

    symmetry: float
    """Its least correlation with its reflection through its centre."""
    elongation: float
    """The greatest ratio of its two widths in y and x. Anything longer may be motion."""
    ringing: float
    """It moves by a fraction of a pixel only if that rings by less than this share of its peak."""


# The less it is certain that the spot's position is an accident, the more is asked of it.
_FROM_A_CAMERA = _Limits(0.5, 3.0, 0.1)
_FAR_FROM_ORIGIN = _Limits(0.95, 1.7, 0.02)
_NEAR_ORIGIN = _Limits(0.9999, 1.7, 0.02)


class Cleaned(NamedTuple):
    values: Floats
    """Not normalised. The origin is index `n // 2`."""
    steps: list[str]
    """What was done, as phrases for the user. Empty if `values` is the input itself."""
    doubt: str | None = None
    """What looks wrong but was not changed."""


class _Floor(NamedTuple):
    level: float
    noisy: bool


def clean_bead(psf: Floats) -> Cleaned:
    if min(psf.shape[-2:]) < MIN_SIDE:
        return Cleaned(psf, [])
    scale = np.abs(psf).max()
    values, steps, doubt = psf / scale, [], None
    if axes := _wrapped_axes(values):
        values = np.fft.fftshift(values, axes)
        steps.append("moved its peak from the corner to the centre")
    if floor := _floor(values):
        if floor.level > 0:
            steps.append(f"subtracted a background of about {floor.level * scale:.3g}")
        if floor.noisy:
            if np.count_nonzero(values == 1) > 2**values.ndim and floor.level < 0.5:
                doubt = "has a flat top. If the bead is saturated, the PSF is too wide"
            values = _bead_alone(values)
            steps.append("removed the noise around it")
        else:
            values = np.maximum(values - floor.level, 0)
        if values.max() <= 0:
            return Cleaned(psf, [])
    centre, elongation = _core(values)
    offset = centre - np.array(values.shape) // 2
    distance = np.abs(offset).max()
    limits = _FROM_A_CAMERA if floor else _FAR_FROM_ORIGIN if distance >= FAR else _NEAR_ORIGIN
    is_round = elongation <= limits.elongation
    if distance >= NEAR and is_round and _symmetry(values, centre) > limits.symmetry:
        smooth = _ringing(values) < limits.ringing
        shift = -offset if smooth else -np.round(offset)
        if smooth or (shift.any() and (floor or distance >= FAR)):
            values = _shifted(values, shift)
            amounts = ", ".join(f"{round(s, 1) + 0:g}" for s in shift)
            steps.append(f"centred it by a shift of ({amounts}) pixels")
    elif floor and distance >= FAR:
        doubt = "is not one round spot. If it shows several beads, use `tilerestore psf beads`"
    elif _misses_origin(values):
        doubt = "lies off centre, which will shift the result. Its origin is index n // 2"
    return Cleaned(values if steps else psf, steps, doubt)


def _peak(values: Floats) -> tuple[int, ...]:
    """The brightest pixel of the square of 2 x 2 that is bright throughout: not a hot pixel."""
    pairs = np.minimum(values[..., 1:, :], values[..., :-1, :])
    squares = np.minimum(pairs[..., 1:], pairs[..., :-1])
    *plane, y, x = map(int, np.unravel_index(squares.argmax(), squares.shape))
    dy, dx = divmod(int(values[tuple(plane)][y : y + 2, x : x + 2].argmax()), 2)
    return (*plane, y + dy, x + dx)


def _wrapped_axes(values: Floats) -> list[int]:
    """The axes along which the peak lies at one end and spills over to the other, as for an FFT."""
    peak = tuple(map(int, np.unravel_index(values.argmax(), values.shape)))
    axes = []
    for axis, index in enumerate(peak):
        line = line_through(values, peak, axis)
        line = (line[::-1] if index else line) - line.min()
        at_end = index in (0, len(line) - 1) and len(line) > 2
        if at_end and line[-1] > max(line[1] / 2, 2 * line[len(line) // 2]):
            axes.append(axis)
    return axes if axes[-2:] == [values.ndim - 2, values.ndim - 1] else []


def _rim(shape: tuple[int, ...], peak: tuple[int, ...]) -> tuple[NDArray[np.intp], ...]:
    """The y and x of the pixels that are farthest from the peak, from the nearest outwards."""
    y, x = np.ogrid[: shape[-2], : shape[-1]]
    order = np.argsort(np.hypot(y - peak[-2], x - peak[-1]), axis=None, kind="stable")
    return np.unravel_index(order[-math.ceil(RIM * order.size) :], shape[-2:])


def _floor(values: Floats) -> _Floor | None:
    """The flat background, if there is one that matters.

    It is judged in the focal plane, where even a widefield PSF is dark far from its axis.
    """
    peak = _peak(values)
    plane, (y, x) = values[peak[:-2]], _rim(values.shape, peak)
    rim = _without_outliers(plane[y, x])
    level, noise = float(rim.mean()), float(rim.std())
    noisy = noise > CONSTANT * abs(level)
    if noisy and not _is_noise(plane, peak[-2:], noise):
        return None
    nearer, farther = np.array_split(rim, 2)
    if nearer.mean() - farther.mean() > FLAT * abs(level) + 6 * noise / math.sqrt(rim.size):
        return None
    if values[peak] < PEAK_CONTRAST * level + 5 * noise:
        return None
    total = values.sum()
    least = OFFSET_SHARE if level > 3 * noise else CLIPPED_SHARE
    if level * values.size > least * total:
        return _Floor(level, noisy)
    if noisy and level < noise / 4 and noise * math.sqrt(values.size) > NOISE_SHARE * total:
        return _Floor(0.0, True)
    return None


def _is_noise(plane: Floats, peak: tuple[int, ...], spread: float) -> bool:
    """Whether the rim's `spread` is noise, which is rough everywhere and has no symmetry."""
    y, x = _rim(plane.shape, peak)
    # Second differences remove a smooth skirt, and a shake's path touches only a few of them.
    grain = np.pad(np.diff(np.diff(plane, 2, axis=0), 2, axis=1) / 6, 1, "edge")
    if np.median(np.abs(grain[y, x])) < ROUGH * spread:
        return False
    # A model's rings are rough too, but they are the same on both sides of its axis.
    for lines, index in ((plane, peak[0]), (plane.T, peak[1])):
        for before, after in ((index - 1, index), (index - 1, index + 1), (index, index + 1)):
            count = min(before + 1, len(lines) - after)
            gaps = lines[before::-1][:count] - lines[after:][:count]
            if count and np.abs(gaps).max() < ROUGH * spread:
                return False
    return True


def _without_outliers(samples: Floats) -> Floats:
    """Limit the few values that belong to another bead or a hot pixel."""
    low, high = np.percentile(samples, [5, 95])
    return np.clip(samples, 2 * low - high, 2 * high - low)


def _bead_alone(values: Floats) -> Floats:
    """Only the light that is connected to the peak and stands above the noise."""
    # These import SciPy, which a finished PSF should not wait for.
    from scipy import ndimage

    from tilerestore.calibration.averaging import without_background
    from tilerestore.calibration.beads import REACH
    from tilerestore.calibration.spots import around

    peak = _peak(values)
    y, x = _rim(values.shape, peak)
    # A glowing coverslip or medium gives each plane a background of its own.
    rims = values[..., y, x].reshape(-1, len(y))
    levels = np.array([_without_outliers(rim).mean() for rim in rims])
    light = values - levels.reshape(*values.shape[:-2], 1, 1)
    # A hot pixel would pass for noise, and hide the bead's skirt.
    ring = np.pad([[False]], 1, constant_values=True)
    beside = ndimage.maximum_filter(light, footprint=ring, axes=(-2, -1))
    hot = light > np.maximum(4 * beside, 10 * _without_outliers(rims).std())
    hot[peak] = False
    light = np.where(hot, beside, light)
    widths = np.array(
        [max(half_width(line_through(light, peak, a), i), 1) for a, i in enumerate(peak)]
    )
    farthest = np.maximum(peak, np.subtract(values.shape, peak) - 1)
    halves = np.minimum(np.ceil(REACH[-len(peak) :] * widths), farthest).astype(np.intp)
    box = around(np.array(peak), halves)
    inside = clip(box, values.shape)
    bead, cleaned = np.full(shape_of(box), np.nan), np.zeros(values.shape)
    bead[within(inside, box)] = light[inside]
    cleaned[inside] = without_background(bead, widths)[within(inside, box)]
    return cleaned


def _core(values: Floats) -> tuple[Floats, float]:
    """The centroid of what is above a quarter of the peak, and its elongation in y and x."""
    points = np.argwhere(values > values.max() / 4)
    weights = values[tuple(points.T)] - values.max() / 4
    centre = np.average(points, axis=0, weights=weights)
    offsets = (points - centre)[:, -2:]
    narrow, wide = np.linalg.eigvalsh((offsets.T * weights) @ offsets / weights.sum()) + 1 / 12
    return centre, math.sqrt(wide / narrow)


def _symmetry(values: Floats, centre: Floats) -> float:
    """The correlation of the bright pixels with their reflections through `centre`."""
    from scipy import ndimage

    points = np.argwhere(values >= BRIGHT * values.max())
    light = values[tuple(points.T)]
    mirrored = ndimage.map_coordinates(values, (2 * centre - points).T, mode="nearest")
    return float(light @ mirrored / (np.linalg.norm(light) * np.linalg.norm(mirrored) or 1))


def _ringing(values: Floats) -> float:
    """How far a shift of half a pixel undershoots, as a share of the peak."""
    peak = tuple(map(int, np.unravel_index(values.argmax(), values.shape)))
    lines = [np.pad(line_through(values, peak, a), 4, mode="edge") for a in range(values.ndim)]
    dips = (min(line.min(), 0) - _fourier_shift(line, 0, 0.5).min() for line in lines)
    return float(max(dips) / values.max())


def _fourier_shift(values: Floats, axis: int, by: float) -> Floats:
    """Unlike a spline, this does not blur. Mirroring the ends keeps them from meeting."""
    lines = np.moveaxis(values, axis, -1)
    doubled = np.concatenate([lines, lines[..., ::-1]], -1)
    ramp = np.exp(-2j * np.pi * by * np.fft.rfftfreq(doubled.shape[-1]))
    moved = np.fft.irfft(np.fft.rfft(doubled) * ramp)[..., : lines.shape[-1]]
    return np.moveaxis(moved, -1, axis)


def _shifted(values: Floats, shift: Floats) -> Floats:
    """Whole pixels are shifted by padding, so that no light is lost."""
    whole, lowest = np.round(shift).astype(int), min(values.min(), 0)
    lit = values != 0
    for axis, fraction in enumerate(shift - whole):
        if abs(fraction) > 1e-3:
            values = _fourier_shift(values, axis, fraction)
            lit = lit | np.roll(lit, int(np.sign(fraction)), axis)
    values = np.maximum(values, lowest) * lit
    centre = np.array(values.shape) // 2 - whole
    halves = np.abs(np.argwhere(values) - centre).max(axis=0)
    box: Window = tuple(slice(c - h, c + h + 1) for c, h in zip(centre, halves, strict=True))
    check_size(shape_of(box), "with its peak at the centre")
    centred, inside = np.zeros(shape_of(box)), clip(box, values.shape)
    centred[within(inside, box)] = values[inside]
    return centred


def _misses_origin(values: Floats) -> bool:
    """Whether all the light is to one side. A shake kernel's path passes around the origin."""
    bright = np.argwhere(values >= BRIGHT * values.max()) - np.array(values.shape) // 2
    return bool(np.any((bright.min(axis=0) > FAR) | (bright.max(axis=0) < -FAR)))
