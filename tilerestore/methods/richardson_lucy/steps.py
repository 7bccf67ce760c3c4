"""The Richardson-Lucy iteration on one array.

With y the pixels less the background, m their mask and s a shift that stands for read noise,

    x <- x + μ (x - x_before) + ω x Hᵀ[m (y - Hx) / (Hx + s)] / Hᵀm.

For μ = 0, ω = 1 and s = 0 this is Richardson (1972) and Lucy (1974). The scene x is larger than y
by the PSF's radius, and dividing by Hᵀm leaves the surround and the holes unknown (Bertero and
Boccacci 2005).
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilerestore.core.planes import Array, Patch, working_dtype
from tilerestore.core.progress import report_share
from tilerestore.core.spare_cores import for_each
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape, shift, whole
from tilerestore.operators.compiled import native
from tilerestore.operators.separable_blur import SeparableBlur, separable_terms
from tilerestore.operators.slab_blur import SlabBlur, as_stack, normalised
from tilerestore.operators.split_blur import COARSE, SplitBlur, within_reach

STEP = 0.9
"""Share of the longest stable step: the curvature is at most 1 only near the solution."""
LEAST_COVERAGE = 0.02
"""Scene pixels that send less of their light than this to measured pixels move more slowly."""
LEAST_START = 0.02
"""In units of the mean. A pixel that starts at zero could never grow."""
LEAST_GROWTH = -0.5
"""A pixel loses at most half of its light in a step, and so stays positive."""
LEAST_VALUE = 1e-6
"""In units of the mean. Keeps fading pixels far from denormal numbers, which are slow."""
DARK_SIGMAS = 5.0
"""A pixel this far under the background is not noise."""


@dataclass(frozen=True)
class LightLevels(Stored):
    """The levels of one channel, in its own units."""

    background: float
    lowest: float
    """Where pixels are darker than the background, the result may fall to this level."""
    mean: float
    """The mean level above the background. It is positive."""
    shift: float
    dark_sigma: float
    saturation: float


def schedule() -> Iterator[tuple[float, float]]:
    """μ and ω of Brakhage's ν-method for ν = 1: k steps go as far as 0.36 k² plain ones.

    They do not depend on the pixels, so all tiles take the same path.
    """
    for k in itertools.count(1):
        momentum = (k - 1) * (2 * k - 3) * (2 * k + 1) / ((k + 1) * (2 * k + 3) * (2 * k - 1))
        yield momentum, STEP * 4 * k * (2 * k + 1) / ((k + 1) * (2 * k + 3))


def smooth(values: Array, sieve: tuple[float, ...]) -> Array:
    """Valid convolution with [a, 1 - 2a, a] along each axis whose a is not zero."""
    for axis, weight in enumerate(sieve):
        if weight:
            lines = np.moveaxis(values, axis, 0)
            mixed = lines[2:] + lines[:-2]
            mixed *= weight / (1 - 2 * weight)
            mixed += lines[1:-1]
            mixed *= 1 - 2 * weight
            values = np.moveaxis(mixed, 0, axis)
    return values


def widen(psf: Array, sieve: tuple[float, ...]) -> Array:
    """The PSF as seen from the variables of which the scene is a smoothed copy."""
    return smooth(np.pad(psf, [(2, 2) if weight else (0, 0) for weight in sieve]), sieve)


def _blur(
    psf: Array, skirt: Array | None, sieve: tuple[float, ...], data: Array
) -> SlabBlur | SeparableBlur:
    """The fastest operator from the variables to these pixels."""
    psf = widen(psf, sieve)
    if skirt is not None:
        coarse = (sieve[0], *(weight / COARSE**2 for weight in sieve[1:]))
        return SplitBlur(
            psf, widen(within_reach(skirt, psf.shape, data.shape), coarse), data.shape, data.dtype
        )
    if terms := separable_terms(psf, data.shape):
        return SeparableBlur(terms, data.shape, data.dtype)
    return SlabBlur(psf, data.shape, data.dtype)


class _Unknowns(NamedTuple):
    weight: Array
    """1 / Hᵀm."""
    change: Array
    values: Array

    @classmethod
    def starting(cls, values: Array, coverage: Array) -> "_Unknowns":
        weight = np.reciprocal(np.maximum(coverage, LEAST_COVERAGE, out=coverage), out=coverage)
        return cls(weight, np.zeros_like(values), np.maximum(values, LEAST_START, out=values))


class Iteration:
    """The state after one iteration; `step` adds another. It works in units of `light.mean`.

    With a `skirt`, `psf` is only the core of the PSF.
    """

    def __init__(
        self,
        patch: Patch,
        psf: Array,
        sieve: tuple[float, ...],
        light: LightLevels,
        skirt: Array | None = None,
    ) -> None:
        self.sieve, self.light = sieve, light
        self.data = patch.pixels.astype(working_dtype(patch.pixels.dtype), order="C")
        self.state = (self.data >= light.saturation).view(np.uint8) + np.uint8(1)
        if patch.valid is not None:
            self.data[~patch.valid] = light.background
            self.state *= patch.valid
        self.data -= light.background
        self.data /= light.mean
        self.levels = np.array([0, light.shift / light.mean], self.data.dtype)
        self.blur = _blur(psf, skirt, sieve, self.data)
        self.schedule = schedule()
        self._start()

    def _start(self) -> None:
        """Begin at Hᵀy / Hᵀm."""
        blur = self.blur
        coverage = blur.apply(self.state > 0, adjoint=True)
        far_coverage = blur.coarse.copy() if isinstance(blur, SplitBlur) else None
        scene = normalised(blur.apply(self.data, adjoint=True), coverage)
        far = None
        if isinstance(blur, SplitBlur) and far_coverage is not None:
            far = _Unknowns.starting(normalised(blur.coarse.copy(), far_coverage), far_coverage)
        self.dip = self._lower_background(scene)
        self.scene = _Unknowns.starting(scene, coverage)
        if isinstance(blur, SplitBlur) and far:
            self.surround, blur.surround = far, far.values
        if isinstance(blur, SlabBlur):
            stack = _stack(scene)
            for_each(lambda slab: blur.put(slab, stack[slab]), blur.slabs(scene.shape))

    def _lower_background(self, scene: Array) -> Array | None:
        """Let the background dip under areas that are darker, such as the gaps of a mosaic."""
        light = self.light
        slack = DARK_SIGMAS * light.dark_sigma / light.mean
        deepest = (light.lowest - light.background) / light.mean
        if deepest >= 0 or min(scene.min(), self.data.min() + slack) >= 0:
            return None
        dip = np.minimum(scene, 0)
        under = _middle(dip, self.data.shape)
        np.minimum(under, self.data, out=under, where=self.data < -slack)
        np.maximum(dip, deepest, out=dip)
        scene -= dip
        self.data -= self.blur.apply(dip, adjoint=False)
        return dip

    def step(self, blurred: Array | None = None) -> None:
        """Iterate once. `blurred` receives Hx as it was before, at invalid pixels too."""
        rates = np.array([*next(self.schedule), LEAST_GROWTH, LEAST_VALUE], self.data.dtype)
        if isinstance(self.blur, SeparableBlur):
            self._sweep(self.blur, rates, blurred)
        else:
            self._step_in_slabs(self.blur, rates, blurred)

    def _sweep(self, blur: SeparableBlur, rates: Array, blurred: Array | None) -> None:
        (forward, lines), (backward, wide) = blur.taps(adjoint=False), blur.taps(adjoint=True)
        ratios = np.zeros((blur.kernel_shape[0], wide.shape[1]), blur.dtype)
        pixels = self.data, self.state, np.empty_like(self.data[:1]) if blurred is None else blurred
        scratch = lines, wide, ratios, np.empty_like(lines[:1])
        native.run(
            "rows:sweep",
            pixels,
            tuple(self.scene),
            (self.levels, rates),
            forward,
            backward,
            scratch,
        )

    def _step_in_slabs(self, blur: SlabBlur, rates: Array, blurred: Array | None) -> None:
        def compare(slab: slice) -> None:
            values = blur.take(slab, blur.shape, None if blurred is None else _stack(blurred)[slab])
            ratio = np.empty_like(values)
            data, state = (_stack(array)[slab].ravel() for array in (self.data, self.state))
            native.run("rows:compare", values.ravel(), data, state, self.levels, ratio.ravel())
            blur.put(slab, ratio)

        def move(slab: slice) -> None:
            weight, change, values = (_stack(array)[slab] for array in self.scene)
            push = blur.take(slab, blur.scene_shape)
            native.run(
                "rows:move", push.ravel(), weight.ravel(), rates, change.ravel(), values.ravel()
            )
            blur.put(slab, values)

        blur.convolve(adjoint=False)
        for_each(compare, blur.slabs(blur.shape))
        blur.convolve(adjoint=True)
        if isinstance(blur, SplitBlur):
            weight, change, values = map(np.ravel, self.surround)
            native.run("rows:move", blur.coarse.ravel(), weight, rates, change, values)
        for_each(move, blur.slabs(blur.scene_shape))

    def advance(self, steps: int) -> "Iteration":
        for done in range(steps):
            self.step()
            report_share((done + 1) / steps)
        return self

    def residual(self) -> Array:
        """y - Hx. No step can follow."""
        return self.data - self.blur.apply(self.scene.values, adjoint=False)

    def finish(self, surplus: float = 0.0) -> Array:
        """The restored pixels, background included. No step can follow."""
        scene, shape = self.scene.values, self.data.shape
        del self.blur, self.scene, self.data, self.state
        if self.dip is not None:
            scene += self.dip
        needed = tuple(n + 2 * bool(weight) for n, weight in zip(shape, self.sieve, strict=True))
        restored = smooth(_middle(scene, needed), self.sieve) * self.light.mean
        restored += self.light.background - surplus
        return np.maximum(restored, self.light.lowest, out=restored)


def _stack(values: Array) -> Array:
    return values.reshape(as_stack(values.shape))


def _middle(values: Array, shape: Shape) -> Array:
    margins = [(n - m) // 2 for n, m in zip(values.shape, shape, strict=True)]
    return values[shift(whole(shape), margins)]
