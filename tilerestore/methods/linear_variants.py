"""The options of every linear method: `nonnegative` and `domain` (Davarian 7.1 and 7.2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.errors import unknown
from tilerestore.methods.base import Array, Patch, Plane, Restorer, Sample, working_dtype
from tilerestore.windows import Shape, Window

DOMAINS = ("linear", "log")
# Below this share of the mean level the logarithm turns into a straight line through zero.
KNEE = 0.1


@dataclass(frozen=True, eq=False)
class _Variant(Restorer):
    inner: Restorer

    @property
    def halo(self) -> Shape:
        return self.inner.halo

    @property
    def context(self) -> Shape:
        return self.inner.context

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        return self.inner.memory(window, plane, itemsize)


@dataclass(frozen=True, eq=False)
class Nonnegative(_Variant):
    """The nearest image without negative pixels, which is nearer to any such scene."""

    def restore(self, plane: Plane, window: Window) -> Array:
        result = self.inner.restore(plane, window)
        return np.maximum(result, 0, out=result)

    def describe(self) -> dict[str, Any]:
        return {**self.inner.describe(), "nonnegative": True}


@dataclass(frozen=True, eq=False)
class LogDomain(_Variant):
    """Filters asinh(g / knee): a logarithm that also takes zeros and negative pixels."""

    knee: float
    slope: float
    """Its root mean square derivative over the sample, which converts errors between domains."""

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
        return {**kept, "noise": found["noise"] / self.slope, "domain": "log"}


@dataclass(frozen=True)
class _LogPlane:
    plane: Plane
    knee: float

    @property
    def shape(self) -> Shape:
        return self.plane.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return working_dtype(self.plane.dtype)

    def read(self, window: Window) -> Patch:
        return _logarithm(self.plane.read(window), self.knee)


def _logarithm(patch: Patch, knee: float) -> Patch:
    pixels = np.zeros(patch.pixels.shape, working_dtype(patch.pixels.dtype))
    valid = True if patch.valid is None else patch.valid
    np.divide(patch.pixels, knee, out=pixels, where=valid, dtype=pixels.dtype)
    return Patch(np.arcsinh(pixels, out=pixels), patch.valid)


def fit_variant(
    fit: Callable[[Sample, float | None], Restorer],
    sample: Sample,
    noise: float | None,
    nonnegative: bool,
    domain: str,
) -> Restorer:
    """Run `fit(sample, noise)` in the domain that was asked for."""
    if domain not in DOMAINS:
        raise unknown("domain", domain, DOMAINS)
    restorer = _fit_log(fit, sample, noise) if domain == "log" else fit(sample, noise)
    return Nonnegative(restorer) if nonnegative else restorer


def _fit_log(
    fit: Callable[[Sample, float | None], Restorer], sample: Sample, noise: float | None
) -> Restorer:
    measured = measured_pixels(sample)
    knee = KNEE * float(np.abs(measured[measured != 0]).mean(dtype=float))
    slope = math.sqrt(np.mean(1 / (1 + (measured / knee) ** 2), dtype=float)) / knee
    logs = Sample(tuple(_logarithm(patch, knee) for patch in sample.patches), sample.shape)
    return LogDomain(fit(logs, None if noise is None else noise * slope), knee, slope)


def measured_pixels(sample: Sample) -> Array:
    return np.concatenate([p.ravel() if valid is None else p[valid] for p, valid in sample.patches])
