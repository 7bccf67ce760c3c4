"""The change of variable that turns a range of values into the whole line.

Shvayster and Peleg (1985, section 4.1) admit any continuous, increasing map that is antisymmetric
about the middle of the range. Ours is a hyperbola: the identity, bent over a width `knee` at each
bound. Unlike their log-ratio it allows an infinite bound, and it does not slow down a dim picture
in a wide range.
"""

import math
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, Sample, measured_pixels
from tilerestore.core.stored import Stored
from tilerestore.errors import InputError, warn

Bounds = tuple[float, float]

FAR = 1e6
"""A bound this many knees from zero is treated as infinite."""
OUTSIDE_SIGMAS = 5.0
OUTSIDE_SHARE = 0.01


@dataclass(frozen=True)
class Range(Stored):
    """Bounds, and the units in which a solver sees the pixels: `(value - centre) / knee`."""

    low: float
    high: float
    centre: float
    knee: float

    def describe(self) -> list[float | None]:
        """The bounds for JSON, which has no infinity."""
        return [end if math.isfinite(end) else None for end in (self.low, self.high)]

    def to_units(self, pixels: Array) -> Array:
        return (pixels - self.centre) / self.knee

    def to_pixels(self, values: Array) -> Array:
        """Back from the solver's units. Rounding never takes a pixel over a bound."""
        pixels = values * self.knee + self.centre
        largest = float(np.finfo(pixels.dtype).max)
        low, high = np.clip([self.low, self.high], -largest, largest).astype(pixels.dtype)
        inner_low = np.nextafter(low, high) if float(low) < self.low else low
        inner_high = np.nextafter(high, low) if float(high) > self.high else high
        return np.clip(pixels, inner_low, inner_high, out=pixels)

    def range_map(self, saturated: Array | None = None) -> "RangeMap":
        """The map for a scene, whose `saturated` pixels are excused from the upper bound.

        Their light did pass it. Were they held under it, their glow on their neighbours could only
        be explained by rings. `to_pixels` brings them back.
        """
        low, high = ((end - self.centre) / self.knee for end in (self.low, self.high))
        bottom = low if low > -FAR else None
        if high >= FAR:
            return RangeMap(bottom, None)
        if saturated is None or not saturated.any():
            return RangeMap(bottom, high)
        return RangeMap(bottom, np.where(saturated, np.float32(FAR), np.float32(high)))


@dataclass(frozen=True, eq=False)
class RangeMap:
    """The map, in the solver's units. An end that is None is infinite."""

    low: float | None
    high: float | Array | None

    def confine(self, free: Array) -> Array:
        """Ψ⁻¹: values inside the range."""
        values = np.clip(free, -np.inf if self.low is None else self.low, self.high)
        for end, inward in ((self.low, 0.5), (self.high, -0.5)):
            if end is not None:
                distance = np.abs(free - end)
                distance += np.sqrt(distance * distance + 1)
                values += inward / distance
        return values

    def slope(self, free: Array) -> Array:
        """The derivative of `confine`."""
        slope = np.zeros_like(free)
        for end, inward in ((self.low, 0.5), (self.high, -0.5)):
            if end is None:
                slope += 0.5
            else:
                offset = free - end
                slope += inward * offset / np.sqrt(offset * offset + 1)
        return np.maximum(slope, 0, out=slope)

    def release(self, values: Array, gap: float = 0.04) -> Array:
        """Ψ, of values that are first brought at least `gap` knees inside the range."""
        low = -math.inf if self.low is None else self.low
        high = np.asarray(math.inf if self.high is None else self.high, float)
        inside = np.clip(values.astype(float), low + gap, high - gap)
        if self.low is None or self.high is None:
            return (inside - 0.25 / (inside - low) + 0.25 / (high - inside)).astype(values.dtype)
        middle = (low + high) / 2
        stretch = np.sqrt(1 + 1 / ((inside - low) * (high - inside)))
        return (middle + (inside - middle) * stretch).astype(values.dtype)


def checked(bounds: Bounds) -> Bounds:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"bounds={bounds!r} is not a range. Give (low, high) with low below high.")
    return low, high


def fit_range(sample: Sample, bounds: Bounds | None, mean: float, sigma: float) -> Range:
    """The range for a channel: as given, or that of its type, or zero and above."""
    low, high = checked(bounds or sample.limits or (0.0, math.inf))
    values = measured_pixels(sample.patches).astype(float)
    slack = OUTSIDE_SIGMAS * sigma
    outside = np.mean((values < low - slack) | (values > high + slack))
    if outside > OUTSIDE_SHARE:
        warn(
            f"{outside:.0%} of the pixels lie well outside the bounds {low:g} to {high:g}, and "
            "will be forced inside. If they are real, give wider --bounds."
        )
    knee = max(sigma, float(values.std()) / 100)
    return Range(low, high, min(max(mean, low), high), min(knee, (high - low) / 4))
