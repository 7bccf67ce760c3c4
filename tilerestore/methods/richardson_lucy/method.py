"""Accelerated Richardson-Lucy, with a background and an unknown surround.

The scene is the background plus a positive part. Where held-out pixels favour it, that part is a
slightly smoothed copy of the iteration's variables (the sieve of Snyder and Miller 1985), which
lets the iteration go further before it turns noise into grain.
"""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Patch, Sample, measured_pixels
from tilerestore.core.windows import Shape
from tilerestore.errors import warn
from tilerestore.estimation.ground import find_ground
from tilerestore.estimation.noise import Noise
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.estimation.survey import once_per_sample
from tilerestore.methods.iterative.base import (
    Iterative,
    cap_remark,
    reach,
    saturation_of,
    scaled_count,
    trial_patches,
)
from tilerestore.methods.richardson_lucy.count import (
    MOST_FOR_A_CONE,
    MOST_ITERATIONS,
    choose_cone_run,
    choose_run,
    restored_shares,
    sparing_dim_parts,
)
from tilerestore.methods.richardson_lucy.steps import Iteration, LightLevels, widen
from tilerestore.operators.separable_blur import separable_terms
from tilerestore.operators.slab_blur import SlabBlur, scene_shape
from tilerestore.operators.split_blur import coarse_shape, core_radii, split, within_reach
from tilerestore.psf.cone import is_cone, without_haze

NEGATIVE_SHARE = 0.02
INTENSITY_TOLERANCE = 0.01
SURPLUS = 0.003
"""Share of the total intensity that positivity may add before it is taken off again."""
LARGEST_SHIFT = 2.0
"""In units of the mean. Constant noise implies an infinite shift, which would stop all steps."""
CONE_HALO = 2
"""In radii of the core. Light from further out is smooth, and the unknown surround supplies it."""


@dataclass(frozen=True, eq=False)
class RichardsonLucy(Iterative):
    sieve: tuple[float, ...]
    light: LightLevels
    surplus: float
    noise: float
    skirt: Array | None = None
    """The coarse part of a split PSF. `psf` is then its core."""
    remarks: tuple[str, ...] = ()

    def solve(self, patch: Patch) -> Array:
        run = Iteration(patch, self.psf, self.sieve, self.light, self.skirt)
        return run.advance(self.iterations - 1).finish(self.surplus)

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        shape, psf = self.solved_shape(window, plane), widen(self.psf, self.sieve)
        values = 4 * math.prod(scene_shape(shape, psf.shape)) + 2 * math.prod(shape)
        if not separable_terms(psf, shape):
            values += SlabBlur.values_held(shape, psf.shape)
        if self.skirt is not None:
            coarse = coarse_shape(shape)
            kernel = tuple(n + 2 for n in within_reach(self.skirt, psf.shape, shape).shape)
            values += 5 * math.prod(scene_shape(coarse, kernel))
            values += SlabBlur.values_held(coarse, kernel) + 6 * math.prod(kernel)
        return itemsize * values + 3 * math.prod(shape) + self.overhead

    def describe(self) -> dict[str, Any]:
        return {
            "method": "richardson-lucy",
            "noise": self.noise,
            "iterations": self.iterations,
            "background": self.light.background,
            "sieve": list(self.sieve),
            "remarks": list(self.remarks),
        }


def fit(
    sample: Sample,
    psf: Array,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    background: float | None = None,
) -> RichardsonLucy:
    fitted = _fit_run(sample, psf, noise, iterations, background)
    count = scaled_count(fitted.iterations, strength)
    model = dataclasses.replace(fitted, iterations=count)
    most = MOST_FOR_A_CONE if is_cone(psf) else MOST_ITERATIONS
    if iterations is None and count == fitted.iterations == most:
        model = dataclasses.replace(model, remarks=(*model.remarks, cap_remark(most)))
    if model.margin:
        return model

    def restored_share(power: Array, grid: Shape) -> Array:
        return next(itertools.islice(restored_shares(power), count - 1, None))

    model = dataclasses.replace(model, margin=reach(widen(model.psf, model.sieve), restored_share))
    return model if is_cone(psf) else dataclasses.replace(model, surplus=_surplus(model, sample))


@once_per_sample
def _fit_run(
    sample: Sample,
    psf: Array,
    noise: float | None,
    iterations: int | None,
    background: float | None,
) -> RichardsonLucy:
    """Fit everything that does not depend on the strength."""
    focus, cone = without_haze(psf), is_cone(psf)
    scene = fit_scene(sample, focus, noise)
    psf = _positive(psf)
    high_contrast, typical = trial_patches(sample)
    patches = list(sample.patches) if cone else typical
    light = _light_levels(sample, patches, scene.noise, background, hazy=cone)
    if not cone:
        light = sparing_dim_parts(light, high_contrast)
        count, sieve = choose_run(
            high_contrast, psf, scene, light, iterations=iterations, noise_known=noise is not None
        )
        return RichardsonLucy(psf, (), count, sieve, light, 0.0, scene.noise.sigma)
    count, sieve = choose_cone_run(patches, focus, scene, light)
    margin: Shape = ()
    skirt = None
    if radii := core_radii(psf):
        margin = (len(psf) // 2, *(CONE_HALO * radius for radius in radii[1:]))
        psf, skirt = split(psf, radii)
    remark = (
        "Light that left or entered through the stack's faces is put back where it came from, so"
        " the total may differ from the input's."
    )
    return RichardsonLucy(
        psf, margin, iterations or count, sieve, light, 0.0, scene.noise.sigma, skirt, (remark,)
    )


def _light_levels(
    sample: Sample, patches: list[Patch], noise: Noise, background: float | None, *, hazy: bool
) -> LightLevels:
    ground = find_ground(sample, noise, hazy=hazy)
    level = ground.level if background is None else background
    dark = float(noise.variance_at(np.array(level)))
    mean = max(float(measured_pixels(patches).mean(dtype=float)) - level, math.sqrt(dark) / 2)
    shift = min(dark / noise.gain if noise.gain else math.inf, LARGEST_SHIFT * mean)
    shift = max(shift, math.sqrt(dark), mean / 100)
    lowest = -math.inf if level < 0 else ground.lowest
    return LightLevels(level, lowest, mean, shift, math.sqrt(dark), saturation_of(sample))


def _surplus(model: RichardsonLucy, sample: Sample) -> float:
    """The level whose removal, down to the lowest allowed, restores the total intensity.

    Positivity rectifies the noise of dark areas. Removing a level is the least change that undoes
    this: the projection on the positive pictures of the right sum.
    """
    patches = trial_patches(sample)[1]
    light, rectified, parts = model.light, 0.0, []
    for patch in patches:
        run = Iteration(patch, model.psf, model.sieve, light).advance(model.iterations - 1)
        rectified -= light.mean * Patch(run.residual(), patch.valid).measured.sum(dtype=float)
        parts.append(Patch(run.finish(), patch.valid).measured.ravel().astype(float))
    values = np.concatenate(parts)
    # The rest of the difference in sums is light drawn in from the surround, mostly through the
    # faces of a stack, so it thins out in a plane that is deeper than the patches.
    drawn = values.sum() - sum(p.measured.sum(dtype=float) for p in patches) - rectified
    shape = patches[0].pixels.shape
    added = rectified + drawn * shape[0] / sample.shape[0]
    most = light.dark_sigma * (2 if shape == sample.shape else 0.5)
    total = np.abs(values).sum()
    if added <= SURPLUS * total:
        return 0.0
    levels = most * np.linspace(0, 1, 33) ** 2
    removed = [np.minimum(values - light.lowest, level).sum() for level in levels]
    if min(added, rectified) - removed[-1] > INTENSITY_TOLERANCE * total:
        warn(
            "The picture is mostly noise about zero, so keeping it positive adds over 1% to its "
            f"total intensity. To allow negative pixels, give --background={-light.dark_sigma:.2g}."
        )
    return float(np.interp(added, removed, levels))


def _positive(psf: Array) -> Array:
    negative = float(-psf[psf < 0].sum())
    if negative > NEGATIVE_SHARE:
        warn(
            f"The PSF's negative values come to {negative:.0%} of its sum, and richardson-lucy "
            "takes them as zero. If they are real, use a linear method such as wiener."
        )
    if not negative:
        return psf
    positive = np.maximum(psf, 0)
    return positive / positive.sum()
