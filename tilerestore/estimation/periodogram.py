"""Measured spectra: Welch's average over blocks, gathered into bins of similar frequencies."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, Sample
from tilerestore.core.windows import Shape
from tilerestore.estimation.survey import Survey, once_per_sample, structure_of, survey
from tilerestore.operators import fourier

MOST_PIXELS = 1 << 20  # more would not change the fit
SIDES = {2: (128, 128), 3: (32, 64, 64)}
SMALLEST_SIDE = 16
BETWEEN_STRIPES = ((24, 64), (64, 24), (12, 48), (48, 12), (16, 16), (10, 10))
LEAST_STRUCTURE = 0.25  # of the whole sample's, for a choice of blocks to stand for it
LEAST_COVER = 0.5  # of the usable pixels; if blocks cover less, smaller ones are tried
ORDINARY_STEP = 16  # mean steps between pixels; the edges of an ordinary picture stay under it


def laplacians(shape: Shape) -> list[Array]:
    """The spectrum of the second difference along each axis, on an open rfftn grid."""
    counts = (*shape[:-1], shape[-1] // 2 + 1)
    return list(
        np.ix_(
            *(4 * np.sin(np.pi * np.arange(c) / n) ** 2 for c, n in zip(counts, shape, strict=True))
        )
    )


def radii(shape: Shape) -> Array:
    """Cycles per pixel on the rfft2 grid of the last two axes."""
    return np.hypot(np.fft.fftfreq(shape[-2])[:, None], np.fft.rfftfreq(shape[-1]))


def plane_mean(spectrum: Array) -> Array:
    """The spectrum of a volume's y-x planes."""
    return spectrum.mean(0) if spectrum.ndim == 3 else spectrum


def _hann(length: int) -> Array:
    return np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2


def taper(shape: Shape) -> Array:
    """A Hann window of unit energy: white noise of variance v has power v through it."""
    window = functools.reduce(np.multiply.outer, map(_hann, shape))
    return (window / np.sqrt(np.sum(window**2))).astype(np.float32)


def block_powers(blocks: Array) -> Array:
    """Each block's periodogram, without its mean."""
    window = taper(blocks.shape[1:])
    axes = tuple(range(1, blocks.ndim))
    means = np.tensordot(blocks, window / window.sum(), window.ndim)
    tapered = blocks - np.expand_dims(means, axes)
    tapered *= window
    spectra = fourier.rfftn(tapered, axes=axes)
    return spectra.real**2 + spectra.imag**2


def blur_through_taper(psf: Array, shape: Shape) -> Array:
    """|H|² as a periodogram of this shape sees it: smeared by the window, its zeros filled."""
    size = [fourier.fast_length(m + min(m, n)) for m, n in zip(psf.shape, shape, strict=True)]
    axes = range(psf.ndim)
    correlation = fourier.irfftn(np.abs(fourier.rfftn(psf, size, axes)) ** 2, size, axes)
    for axis, side in enumerate(shape):
        reach = min(psf.shape[axis], side)
        lags = np.arange(1 - reach, reach)
        window = _hann(side)
        weights = np.correlate(window, window, "full")[lags + side - 1] / (window @ window)
        fold = np.zeros((side, size[axis]))
        fold[lags % side, lags] = weights
        correlation = np.moveaxis(np.tensordot(fold, correlation, (1, axis)), 0, axis)
    return np.maximum(fourier.rfftn(correlation).real, 1e-14)


def beyond_mean(shape: Shape) -> Array:
    """The frequencies that removing a block's mean leaves alone."""
    steps = [4 * math.sin(math.pi / max(n, 2)) ** 2 for n in shape]
    far = [part > 1.001 * step for part, step in zip(laplacians(shape), steps, strict=True)]
    mask = functools.reduce(np.logical_or, far)
    if not mask.any():  # so small a block has no others
        mask.flat[min(1, mask.size - 1) :] = True
    return mask


@dataclass(frozen=True, eq=False)
class Periodogram:
    """Welch's average on the rfftn grid of a block, in the survey's units."""

    shape: Shape
    power: Array
    blur: Array
    """|H|²."""
    repeats: float
    """About how many independent values each frequency's power is the mean of."""
    levels: Array
    """Each block's mean, weighted as its noise variance is."""

    @functools.cached_property
    def _classes(self) -> tuple[Array, Array]:
        kept = beyond_mean(self.shape)
        first, *others = laplacians(self.shape)
        features = (np.broadcast_to(v, kept.shape)[kept] for v in (self.blur, first, sum(others)))
        return kept, _bins(*features)

    @functools.cached_property
    def count(self) -> Array:
        """The frequencies in each bin."""
        return np.bincount(self._classes[1])

    def binned(self, values: Array | float) -> Array:
        """The mean over each bin of values on the grid."""
        kept, bins = self._classes
        return np.bincount(bins, np.broadcast_to(values, kept.shape)[kept]) / self.count


@once_per_sample
def periodogram(sample: Sample, psf: Array) -> Periodogram:
    measured = survey(sample)
    blocks = usable_blocks(measured, _block_shape(measured, psf))
    shape = blocks.shape[1:]
    power = sum(block_powers(part).sum(0, dtype=float) for part in batches(blocks)) / len(blocks)
    repeats = min(len(blocks) / 2, max(measured.usable_pixels / math.prod(shape), 0.5))
    levels = np.tensordot(blocks, taper(shape) ** 2, len(shape)).astype(float)
    return Periodogram(shape, np.asarray(power), blur_through_taper(psf, shape), repeats, levels)


@once_per_sample
def bright_excess(sample: Sample, psf: Array) -> float:
    """About how many times a few bright points raise the periodogram. Without any it is 1."""
    measured = survey(sample)
    blocks = usable_blocks(measured, _block_shape(measured, psf))
    if measured.saturation is not None:  # Saturated sources are predicted across, not restored.
        top = max(pixels.max() for pixels in measured.pixels)
        blocks = blocks[blocks.reshape(len(blocks), -1).max(1) < top]
    steps = np.abs(np.diff(blocks[..., ::2, :]))
    if not steps.any():
        return 1.0
    ordinary = np.minimum(steps, ORDINARY_STEP * steps.mean())
    # Squared, since the limited steps still hold the noise and a part of each point.
    return float(np.mean(steps**2) / np.mean(ordinary**2)) ** 2


def batches(blocks: Array) -> list[Array]:
    """Split the blocks into batches that fit the CPU's cache."""
    return np.array_split(blocks, min(len(blocks), -(-blocks.size // (1 << 16))))


def _bins(blur: Array, first: Array, others: Array) -> Array:
    """Number the classes of frequencies alike in size, direction and blur."""
    laplacian = first + others
    size = np.floor(4 * np.log(laplacian + 1e-9)) + 100
    direction = np.floor(np.clip(np.log((first + 1e-9) / (others + 1e-9)), -4, 4) / 1.5) + 3
    damping = np.floor(-1.5 * np.log(np.maximum(blur, 1e-10))) + 20
    key = ((size * 8 + direction) * 64 + damping).astype(int)
    return (np.cumsum(np.bincount(key) > 0) - 1)[key]


def _block_shape(measured: Survey, psf: Array) -> Shape:
    sides = zip(SIDES[psf.ndim], psf.shape, measured.shape, strict=True)
    return tuple(
        min(n, side * (2 if width > side // 2 else 1), max(n // 2, 2 * width, 2 * SMALLEST_SIDE))
        for side, width, n in sides
    )


def usable_blocks(measured: Survey, largest: Shape) -> Array:
    """The largest blocks that fit between the flawed pixels, or else those with the fewest.

    They must hold their share of the scene. Where all its objects are partly saturated, the blocks
    between them would show only the ground.
    """
    enough = LEAST_COVER * min(measured.usable_pixels, MOST_PIXELS)
    shapes = [tuple(max(n // k, min(n, SMALLEST_SIDE)) for n in largest) for k in (1, 2, 4)]
    if len(largest) == 2:
        shapes += [tuple(map(min, shape, largest)) for shape in BETWEEN_STRIPES]
    for tolerance in (0.002, 0.03, 0.3):
        for shape in shapes:
            blocks = measured.blocks(shape, MOST_PIXELS, tolerance)
            if blocks.size > enough and _represent(blocks, measured):
                return blocks
    return measured.blocks(largest, MOST_PIXELS, 1)


def _represent(blocks: Array, measured: Survey) -> bool:
    if all(flawed is None for flawed in measured.flawed):
        return True
    own = structure_of(blocks[..., ::3, :])
    chance = 0.03 * float(np.abs(np.diff(blocks[..., ::3, :])).sum()) / blocks[..., ::3, :].size
    return own + chance >= LEAST_STRUCTURE * measured.structure
