"""From an ideal transfer function, whose kernel never ends, to a finite kernel nearly as good."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape
from tilerestore.estimation.noise import Noise
from tilerestore.operators import fourier
from tilerestore.operators.blur import fast_shape, radius_of, transfer
from tilerestore.operators.circulant import mean_power, minimise, precision_for

# Cutting the kernel may add this share to the squared error: 0.02 dB.
TOLERANCE = 0.005
# The cap on a kernel's radius (its reach), by number of axes: a count of PSF radii, then the least
# and the most pixels. A halo costs more with each axis, so a stack gets less.
CAPS = {2: (12, 192, 384), 3: (3, 24, 48)}
# The design grid is this many reaches wide, so that the kernel does not wrap onto itself.
GRID_REACHES = 3
LEAST_GRID = {2: 64, 3: 32}
# Refining ends when two steps gain less than this share of the squared error.
ENOUGH = 0.0002
POLISHING_STEPS = 4  # for a start that is good already
MOST_STEPS = {2: 100, 3: 50}


class SceneModel(Protocol):
    """The statistics of the sharp scene and of the noise: `spectrum.Scene`, or a Markov prior."""

    @property
    def noise(self) -> Noise: ...

    @property
    def mean(self) -> float: ...

    def power(self, shape: Shape) -> Array: ...


class Spectra(NamedTuple):
    """The model g = h * f + n on an `rfftn` grid, with powers in units of the noise's variance."""

    shape: Shape
    blur: Array
    scene: Array
    noise: Array

    @classmethod
    def of(cls, scene: SceneModel, psf: Array, shape: Shape) -> "Spectra":
        unit = scene.noise.variance
        powers = scene.power(shape) / unit, scene.noise.power(shape) / unit
        return cls(shape, transfer(psf, shape), *powers)

    @property
    def passed(self) -> Array:
        """|H|²."""
        return self.blur.real**2 + self.blur.imag**2

    @property
    def observed(self) -> Array:
        return self.passed * self.scene + self.noise

    def error(self, gain: Array | float) -> float:
        """The mean squared error that a filter leaves, in units of the noise's variance."""
        power = np.abs(1 - gain * self.blur) ** 2 * self.scene + np.abs(gain) ** 2 * self.noise
        return mean_power(power, self.shape)


@dataclass(frozen=True, eq=False)
class Response(Stored, ABC):
    """A linear method's ideal transfer function."""

    scene: SceneModel
    psf: Array

    @abstractmethod
    def gain(self, spectra: Spectra) -> Array:
        """The transfer function on the grid of `spectra`, as a new array."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The method's name and parameters."""

    def error_weight(self, spectra: Spectra, gain: Array) -> Array:
        """What a unit of |ΔW|² costs at each frequency, as a share of the error `gain` leaves."""
        return spectra.observed / spectra.error(gain)

    def on(self, shape: Shape) -> tuple[Spectra, Array]:
        """The model and the transfer function, which is made to keep the mean."""
        spectra = Spectra.of(self.scene, self.psf, shape)
        gain = self.gain(spectra)
        gain.flat[0] = 1
        return spectra, gain


@dataclass(frozen=True, eq=False)
class WienerResponse(Response):
    """H* / (|H|² + weight N / S), Davarian's (6-17). A small weight makes a light inversion."""

    weight: float = 1.0

    def gain(self, spectra: Spectra) -> Array:
        return spectra.blur.conj() / (spectra.passed + self.weight * spectra.noise / spectra.scene)

    def describe(self) -> dict[str, Any]:
        return {"method": "wiener"}


def reach_cap(psf: Array) -> Shape:
    radii, least, most = CAPS[psf.ndim]
    return tuple(min(max(radii * r, least), most) for r in radius_of(psf))


def design_grid(reach: Shape) -> Shape:
    return fast_shape([max(GRID_REACHES * r, LEAST_GRID[len(reach)]) for r in reach])


def find_reach(response: Response) -> Shape:
    """Per axis, the shortest radius at which the kernel can be cut at no cost worth measuring."""
    cap = reach_cap(response.psf)
    trial = tuple(min(2 * r, c) for r, c in zip(radius_of(response.psf), cap, strict=True))
    while True:
        grid = design_grid(trial)
        longest = tuple(min(n // GRID_REACHES, c) for n, c in zip(grid, cap, strict=True))
        spectra, gain = response.on(grid)
        error_weight = response.error_weight(spectra, gain)
        reach = tuple(
            _axis_reach(gain, error_weight, grid, axis, n) for axis, n in enumerate(longest)
        )
        trial = tuple(
            min(2 * n, c) if r == n else n for r, n, c in zip(reach, longest, cap, strict=True)
        )
        if trial == longest:
            return reach


def _axis_reach(gain: Array, error_weight: Array, grid: Shape, axis: int, longest: int) -> int:
    """Bisect for the radius along one axis, with the others uncut."""
    kernel = fourier.irfftn(gain, grid)
    low, high = 0, longest
    while low < high:
        middle = (low + high) // 2
        cut = fourier.rfftn(_tapered(kernel, axis, middle))
        if _cost(cut, gain, error_weight, grid) <= TOLERANCE / gain.ndim:
            high = middle
        else:
            low = middle + 1
    return high


def _cost(actual: Array | float, gain: Array, error_weight: Array, grid: Shape) -> float:
    return mean_power(error_weight * np.abs(actual - gain) ** 2, grid)


def _distance(grid: Shape, axis: int) -> Array:
    """From index 0 along one axis of a periodic grid, shaped to broadcast."""
    index = np.arange(grid[axis]).reshape([-1 if a == axis else 1 for a in range(len(grid))])
    return np.minimum(index, grid[axis] - index)


def _tapered(kernel: Array, axis: int, radius: int) -> Array:
    """Fade a kernel whose origin is at index 0 over the outer half of a radius."""
    taper = np.sin(np.pi * np.clip(1 - _distance(kernel.shape, axis) / (radius + 1), 0, 0.5)) ** 2
    tapered = kernel * taper
    # Each line gets back what it lost, so that a scene that is flat along it sees no change.
    tapered += (kernel - tapered).sum(axis, keepdims=True) * (taper / taper.sum())
    return tapered


def design_kernel(response: Response, reach: Shape) -> Array:
    """The kernel of this reach and of sum 1 whose output is nearest to the ideal filter's.

    Tapering gives a start; conjugate gradients then work on the normal equations of the support.
    """
    grid = design_grid(reach)
    spectra, gain = response.on(grid)
    error_weight = response.error_weight(spectra, gain)
    del spectra
    error_weight.flat[0] = error_weight.max()
    start = ideal = fourier.irfftn(gain, grid)
    for axis, radius in enumerate(reach):
        start = _tapered(start, axis, radius)
    cost = _cost(fourier.rfftn(start), gain, error_weight, grid)
    # If the cap cuts off much of the kernel, the identity is a better start.
    if _cost(1.0, gain, error_weight, grid) < cost:
        start = np.zeros(grid)
        start.flat[0] = 1
    del gain
    support = np.ix_(*(np.arange(-r, r + 1) for r in reach))
    free = np.zeros(grid, bool)
    free[support] = True
    # A long search magnifies rounding, so only a stack, where it is slow, saves on precision.
    dtype = precision_for(error_weight) if len(grid) > 2 else np.float64
    excess: Array = (start - ideal).astype(dtype)
    scaling = _preconditioner(error_weight, grid, reach)
    del start
    error_weight, scaling = error_weight.astype(dtype), scaling.astype(dtype)
    steps = POLISHING_STEPS if cost < 2 * TOLERANCE else MOST_STEPS[len(grid)]
    minimise(excess, free, error_weight, scaling, ENOUGH, steps)
    kernel = ideal[support] + excess[support]
    return kernel / kernel.sum()


def _preconditioner(error_weight: Array, grid: Shape, reach: Shape) -> Array:
    """The inverse of the spectrum as the support sees it: T. Chan's, for Toeplitz systems."""
    covariance = fourier.irfftn(error_weight, grid)
    for axis, radius in enumerate(reach):
        covariance *= np.maximum(1 - _distance(grid, axis) / (2 * radius + 1), 0)
    return 1 / np.maximum(fourier.rfftn(covariance).real, error_weight.min())


def design_memory(reach: Shape) -> int:
    """Peak bytes of `design_kernel`."""
    return 10 * 8 * math.prod(design_grid(reach))
