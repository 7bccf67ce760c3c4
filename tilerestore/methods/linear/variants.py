"""The options of every linear method: `nonnegative` and `domain` (Davarian 7.1 and 7.2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import (
    Array,
    DerivedPlane,
    Patch,
    Plane,
    Sample,
    measured_pixels,
    working_dtype,
)
from tilerestore.core.restorer import Restorer, Wrapper
from tilerestore.core.windows import Shape, Window
from tilerestore.errors import unknown
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.methods.linear.design import WienerResponse
from tilerestore.methods.linear.restorer import Linear

DOMAINS = ("linear", "log")
# Below this share of the typical level of the light the logarithm turns into a straight line.
KNEE = 0.1
PROBED = 4  # patches on which the log domain is compared with the linear one
MOST_DOUBLINGS = 8

Designer = Callable[[Sample, float | None], Restorer]


@dataclass(frozen=True, eq=False)
class Nonnegative(Wrapper):
    """Sets negative pixels to 0, which can only bring them nearer to a nonnegative scene."""

    def restore(self, plane: Plane, window: Window) -> Array:
        result = self.inner.restore(plane, window)
        return np.maximum(result, 0, out=result)

    def describe(self) -> dict[str, Any]:
        return {**self.inner.describe(), "nonnegative": True}


@dataclass(frozen=True, eq=False)
class LogDomain(Wrapper):
    """Filters asinh(g / knee): a logarithm that also takes zeros and negative pixels."""

    knee: float
    noise: float
    """In the image's own units."""

    def restore(self, plane: Plane, window: Window) -> Array:
        result = self.inner.restore(_LogPlane(plane, self.knee), window)
        highest = math.log(np.finfo(result.dtype).max) - max(math.log(self.knee), 0)
        np.sinh(np.clip(result, -highest, highest, out=result), out=result)
        result *= self.knee
        return result

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        read = math.prod(
            min(n + 2 * h, m) for n, h, m in zip(window, self.halo, plane, strict=True)
        )
        return super().memory(window, plane, itemsize) + itemsize * read

    def describe(self) -> dict[str, Any]:
        found = self.inner.describe()
        # These are in the logarithm's units, which mean nothing to the reader.
        kept = {k: v for k, v in found.items() if k not in ("noise_model", "expected_error")}
        return {**kept, "noise": self.noise, "domain": "log"}


@dataclass(frozen=True)
class _LogPlane(DerivedPlane):
    knee: float

    def read(self, window: Window) -> Patch:
        return _logarithm(self.plane.read(window), self.knee)


def _logarithm(patch: Patch, knee: float) -> Patch:
    pixels = np.zeros(patch.pixels.shape, working_dtype(patch.pixels.dtype))
    valid = True if patch.valid is None else patch.valid
    np.divide(patch.pixels, knee, out=pixels, where=valid, dtype=pixels.dtype)
    return Patch(np.arcsinh(pixels, out=pixels), patch.valid)


def fit_variant(
    design: Designer,
    sample: Sample,
    psf: Array,
    noise: float | None,
    nonnegative: bool,
    domain: str,
) -> Restorer:
    """Run `design(sample, noise)` in the domain that was asked for."""
    if domain not in DOMAINS:
        raise unknown("domain", domain, DOMAINS)
    restorer = _fit_log(design, sample, psf, noise) if domain == "log" else design(sample, noise)
    return Nonnegative(restorer) if nonnegative else restorer


def _fit_log(design: Designer, sample: Sample, psf: Array, noise: float | None) -> Restorer:
    measured, scene = measured_pixels(sample.patches), fit_scene(sample, psf, noise)
    knee = KNEE * float(np.average(np.abs(measured), weights=np.abs(measured, dtype=float)))
    logs = Sample(tuple(_logarithm(patch, knee) for patch in sample.patches), sample.shape)
    if noise is None:
        sigma = fit_scene(logs, psf).noise.sigma
    else:
        sigma = math.sqrt(np.mean(1 / (1 + (measured / knee) ** 2), dtype=float)) * noise / knee
    probed = sample.patches[:PROBED]
    plain = Linear.of(WienerResponse(scene, psf))
    targets = [plain.apply(*patch) for patch in probed]

    def departure(sigma: float) -> float:
        trial = LogDomain(Linear.of(WienerResponse(fit_scene(logs, psf, sigma), psf)), knee, 0.0)
        pairs = zip(probed, targets, strict=True)
        gaps = measured_pixels(Patch(trial.apply(*p) - target, p.valid) for p, target in pairs)
        return float(np.linalg.norm(gaps.astype(float)))

    # Blur acts on the light, not on its logarithm. To the filter that difference is more noise:
    # allow for as much as brings the Wiener result nearest to that of the linear domain.
    best = departure(sigma)
    for _ in range(MOST_DOUBLINGS):
        if (smoother := departure(2 * sigma)) >= best:
            break
        sigma, best = 2 * sigma, smoother
    return LogDomain(design(logs, sigma), knee, scene.noise.sigma)
