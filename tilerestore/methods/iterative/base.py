"""What the iterative methods share: trial runs on the sample, and the halo that they need."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, Patch, Plane, Sample, working_dtype
from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape, Window, clip, grow, shape_of, within
from tilerestore.estimation.noise import Noise
from tilerestore.estimation.spectrum import Scene
from tilerestore.estimation.survey import once_per_sample, survey
from tilerestore.operators import fourier
from tilerestore.operators.blur import fast_shape, transfer

TRIAL_PIXELS = 400_000
"""Enough to place a stopping point to about 0.1 dB."""
TRIAL_SHAPES = {2: (256, 256), 3: (40, 96, 96)}
TAIL_ENERGY = 7e-4
"""Share of the equivalent linear filter's energy that may lie beyond the halo."""
LONGEST_HALO = {2: 256, 3: 48}
SPECTRUM_GRIDS = {2: (96, 96), 3: (32, 32, 32)}
HELD_OUT = 0.05
NARROW_PEAK = 0.25
"""If the PSF's peak is higher, a held-out pixel cannot be predicted from its neighbours."""
COLOURED = 2.0
"""Noise whose spectrum peaks this far over its mean leaks into held-out pixels."""


@dataclass(frozen=True, eq=False)
class Iterative(Restorer):
    """A method that solves a window with its halo, and takes all beyond that as unknown."""

    psf: Array
    margin: Shape
    iterations: int

    @property
    def halo(self) -> Shape:
        return self.margin

    @property
    def finite_reach(self) -> bool:
        return False

    @abstractmethod
    def solve(self, patch: Patch) -> Array:
        """Restore pixels of which some are valid."""

    def restore(self, plane: Plane, window: Window) -> Array:
        outer = clip(grow(window, self.margin), plane.shape)
        patch = plane.read(outer)
        if patch.valid is not None and not patch.valid.any():
            return np.zeros(shape_of(window), working_dtype(plane.dtype))
        return np.ascontiguousarray(self.solve(patch)[within(window, outer)])

    @property
    def overhead(self) -> int:
        """Bytes that do not grow with the window: copies of the PSF, and small arrays."""
        return 4 * 2**self.psf.ndim * self.psf.nbytes + (1 << 18)

    def solved_shape(self, window: Shape, plane: Shape) -> Shape:
        return tuple(min(n + 2 * m, p) for n, m, p in zip(window, self.margin, plane, strict=True))


def scaled_count(count: int, strength: float) -> int:
    """The iteration count times the strength, rounded away from the unscaled count."""
    return max(1, math.ceil(count * strength) if strength > 1 else math.floor(count * strength))


def cap_remark(most: int) -> str:
    return f"The count stopped at its cap of {most} iterations. --iterations can set a higher one."


def saturation_of(sample: Sample) -> float:
    """The level from which a pixel is only a lower bound on the light."""
    seen = survey(sample).saturation
    if seen is not None:
        return seen
    return math.inf if sample.limits is None else sample.limits[1]


@once_per_sample
def trial_patches(sample: Sample) -> tuple[list[Patch], list[Patch]]:
    """Two small sets of patches for trial runs, with blank and clipped pixels made invalid.

    The first is spread over the half with most contrast, where restoration wins or loses most;
    the second over all of it.
    """
    measured = survey(sample)
    patches = [
        Patch(patch.pixels, None if flawed is None else ~flawed)
        for patch, flawed in zip(sample.patches, measured.flawed, strict=True)
    ]
    if 20 * measured.usable_pixels < sum(map(_count_valid, sample.patches)):
        patches = list(sample.patches)  # a drawing, or data without noise
    if sum(p.pixels.size for p in patches) > TRIAL_PIXELS:
        patches = [piece for patch in patches for piece in _pieces(patch)]
    patches = sorted(filter(_count_valid, patches), key=_contrast, reverse=True)
    count = min(len(patches), max(1, TRIAL_PIXELS // patches[0].pixels.size))
    high_contrast = patches[:: max(1, len(patches) // (2 * count))][:count]
    return high_contrast, [patches[(2 * i + 1) * len(patches) // (2 * count)] for i in range(count)]


def trial_windows(shape: Shape, largest: Shape) -> list[Window]:
    """Cover `shape` with equal windows no larger than `largest`, which overlap if they must."""
    spans = []
    for length, side in zip(shape, map(min, shape, largest), strict=True):
        starts = np.linspace(0, length - side, -(-length // side)).astype(int)
        spans.append([slice(start, start + side) for start in starts])
    return list(itertools.product(*spans))


def _pieces(patch: Patch) -> list[Patch]:
    return [
        Patch(patch.pixels[window], None if patch.valid is None else patch.valid[window])
        for window in trial_windows(patch.pixels.shape, TRIAL_SHAPES[patch.pixels.ndim])
    ]


def _count_valid(patch: Patch) -> int:
    return patch.pixels.size if patch.valid is None else int(np.count_nonzero(patch.valid))


def _contrast(patch: Patch) -> float:
    return _count_valid(patch) * float(patch.measured.var(dtype=float))


def can_hold_out(psf: Array, noise: Noise) -> bool:
    """Whether predicting held-out pixels is a fair test of a restoration."""
    peak_noise = noise.power(SPECTRUM_GRIDS[psf.ndim]).max() / noise.variance
    return bool(psf.max() <= NARROW_PEAK and peak_noise <= COLOURED)


def hold_out(patches: list[Patch]) -> Iterator[tuple[Patch, Array]]:
    """Each patch with a fixed random set of pixels hidden, and the mask of those pixels."""
    random = np.random.default_rng(0)
    for pixels, valid in patches:
        valid = np.ones(pixels.shape, bool) if valid is None else valid
        held = valid & (random.random(pixels.shape) < HELD_OUT)
        yield Patch(pixels, valid & ~held), held


def best_count(errors: Iterator[float], least: int, most: int) -> tuple[float, int]:
    """The least error and its count. The search ends once the error has long been rising."""
    best = (math.inf, least)
    for count, error in enumerate(itertools.islice(errors, most), 1):
        if count >= least:
            best = min(best, (error, count))
        if count >= 1.25 * best[1] + 4:
            break
    return best


def linear_count(
    scene: Scene, psf: Array, restored_shares: Callable[[Array], Iterator[Array]], most: int
) -> int:
    """The count with the least expected error, were the iteration a linear filter.

    `restored_shares(|H|²)` says how much of each frequency is back after each iteration.
    """
    grid = SPECTRUM_GRIDS[psf.ndim]
    power = np.abs(transfer(psf, grid)) ** 2
    signal = scene.power(grid) / scene.noise.variance
    noise = scene.noise.power(grid) / scene.noise.variance / np.maximum(power, 1e-12)
    signal.flat[0] = 0  # the mean is always kept
    shares = restored_shares(power)
    errors = (float(np.sum((1 - share) ** 2 * signal + share**2 * noise)) for share in shares)
    return best_count(errors, 1, most)[1]


def reach(psf: Array, restored_share: Callable[[Array, Shape], Array]) -> Shape:
    """The halo of a method that restores `restored_share(|H|², grid)` of each frequency."""
    longest = LONGEST_HALO[psf.ndim]
    halo = []
    for axis in range(psf.ndim):
        sides = [min(2 * n, longest) for n in psf.shape]
        sides[axis] = 4 * longest
        grid = fast_shape(sides)
        response = transfer(psf, grid, np.float32)
        power = np.abs(response) ** 2
        inverse = response.conj() * restored_share(power, grid) / np.maximum(power, 1e-12)
        squares = np.moveaxis(fourier.irfftn(inverse, grid) ** 2, axis, 0).reshape(grid[axis], -1)
        distance = np.abs(np.fft.fftfreq(grid[axis], 1 / grid[axis])).round().astype(int)
        tail = np.bincount(distance, squares.sum(1))[::-1].cumsum()[::-1]
        # The cut also disturbs the pixels whose PSF crosses it.
        halo.append(min(longest, int(np.sum(tail > TAIL_ENERGY * tail[0])) + _spread(psf, axis)))
    return tuple(halo)


def _spread(psf: Array, axis: int) -> int:
    """The radius that holds nearly all of the PSF's squares."""
    squares = np.moveaxis(psf**2, axis, 0).reshape(psf.shape[axis], -1).sum(1)
    within_radius = np.bincount(abs(np.arange(len(squares)) - len(squares) // 2), squares).cumsum()
    return int(np.searchsorted(within_radius, 0.99 * within_radius[-1]))
