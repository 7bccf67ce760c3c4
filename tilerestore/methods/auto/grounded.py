"""Keeping a result above the scene's ground, without adding light."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Plane
from tilerestore.core.restorer import Wrapper, grown_shape
from tilerestore.core.windows import Shape, Window, clip, grow, within
from tilerestore.estimation.ground import Ground
from tilerestore.estimation.noise import Noise

RADIUS = 4
"""The light that lifts a pixel to the floor is taken from the pixels within this distance."""
DEEPENING = 3
"""A spot that is darker than the ground in the input may become this many times deeper."""
SIGNIFICANT = 4
"""Standard deviations by which noise may put a pixel under the scene."""
_REACH = 2 * RADIUS + 2
STRIP = 128
"""Rows that are mended at a time. Most strips of most tiles need nothing."""
GAP = 160
"""Columns that need nothing, from which on a strip is mended in two parts."""


@dataclass(frozen=True, eq=False)
class Grounded(Wrapper):
    ground: Ground
    noise: Noise
    reason: str
    options: tuple[tuple[str, Any], ...]
    """Those that the user gave."""

    @property
    def margin(self) -> Shape:
        return (0,) * (len(self.inner.halo) - 2) + (
            _REACH * (1 + (self.noise.saturation is not None)),
        ) * 2

    def restore(self, plane: Plane, window: Window) -> Array:
        wide = clip(grow(window, self.margin), plane.shape)
        result, (pixels, valid) = self.inner.restore(plane, wide), plane.read(wide)
        if valid is not None:
            result[~valid] = self.ground.level
            pixels = np.where(valid, pixels, result)
        clipping = self.noise.saturation
        if result.ndim == 2 and clipping is not None and pixels.max() >= clipping:
            settle_saturated(result, pixels, pixels >= clipping)
        if result.min() < self.ground.level:
            for index in np.ndindex(result.shape[:-2]):
                self._lift_strips(result[index], pixels[index])
        return result[within(window, wide)]

    def _lift_strips(self, result: Array, pixels: Array) -> None:
        margin, lifted = self.margin[-1], []
        for top in range(0, len(result), STRIP):
            rows = slice(max(top - margin, 0), top + STRIP + margin)
            (columns,) = np.nonzero(result[rows].min(0) < self.ground.level)
            gaps = np.flatnonzero(np.diff(columns) > GAP) + 1
            for run in np.split(columns, gaps) if columns.size else ():
                part = rows, slice(max(run[0] - 2 * margin, 0), run[-1] + 2 * margin + 1)
                values = lift(result[part], self._floor(pixels[part].astype(result.dtype)))
                lifted.append((top, part[1], values[top - rows.start :][:STRIP]))
        for top, span, values in lifted:
            result[top : top + STRIP, span] = values

    def _floor(self, pixels: Array) -> Array:
        """The ground gives way to darker areas, which the sample may have missed."""
        if pixels.min() >= self.ground.level:
            return np.full_like(pixels, self.ground.level)
        darkest = _box(_box(pixels, 1, np.add) / 9, 1, np.minimum)
        depth = np.maximum(self.ground.level - darkest, 0)
        least = np.minimum(darkest * DEEPENING, self.ground.lowest)
        floor = np.maximum(self.ground.level - DEEPENING * depth, least)
        # A sharp picture has single pixels that are truly darker.
        grain = math.sqrt(self.noise.variance_at(np.array(self.ground.level)))
        return np.minimum(floor, np.maximum(pixels + SIGNIFICANT * grain, least))

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        wide = grown_shape(window, self.margin, plane)
        strip = 10 * (STRIP + 2 * self.margin[-1]) * wide[-1]
        lifting = itemsize * (3 * math.prod(wide) + strip)
        return max(self.inner.memory(wide, plane, itemsize), lifting)

    def describe(self) -> dict[str, Any]:
        repeat = {"method": "auto", **dict(self.options)}
        own = {"ground": self.ground.level, "reason": self.reason, "repeat": repeat}
        return self.inner.describe() | self.noise.describe() | own


def lift(values: Array, floor: Array) -> Array:
    """Raise values to the floor, with light that their neighbours can spare."""
    height = values - floor
    spare, owed = np.maximum(height, 0), np.maximum(-height, 0)
    around = _box(spare, RADIUS, np.add)
    rate = np.divide(owed, np.maximum(around, owed), out=owed, where=owed > 0)
    spare *= np.maximum(1 - _box(rate, RADIUS, np.add), 0)
    return np.where(spare == height, values, floor + spare)


def settle_saturated(result: Array, pixels: Array, saturated: Array) -> None:
    """Give saturated pixels the light that their neighbours lost, and none that is a guess."""
    for top in range(0, len(result), STRIP):
        rows = slice(max(top - 2 * RADIUS, 0), top + STRIP + 2 * RADIUS)
        own, mask = slice(top - rows.start, top - rows.start + STRIP), saturated[rows]
        if mask[own].any():
            lost = np.where(mask, 0, pixels[rows] - result[rows])
            lost /= np.maximum(_box(mask.astype(result.dtype), RADIUS, np.add), 1)
            settled = pixels[rows] + np.maximum(_box(lost, RADIUS, np.add), 0)
            np.copyto(result[rows][own], settled[own], where=mask[own])


def _box(values: Array, radius: int, combine: np.ufunc) -> Array:
    """The sum or the minimum over a square, mirrored at the sides. No running sum, which drifts.

    Its side is a power of 3: three neighbours are combined, then three such groups, and so on.
    """
    total, step = np.pad(values, radius, "symmetric"), 1
    while step <= radius:
        for _ in range(2):
            pairs = combine(total[: -2 * step], total[step:-step])
            total = combine(pairs, total[2 * step :], out=pairs).T
        step *= 3
    return total
