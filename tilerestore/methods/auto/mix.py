"""A weighted mean of restorers, with the story of its choice."""

import math
from dataclasses import dataclass
from typing import Any

from tilerestore.core.planes import Array, Plane
from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape, Window
from tilerestore.estimation.noise import Noise
from tilerestore.methods.auto.glare import GlareGuard

Weights = tuple[tuple[str, float], ...]


@dataclass(frozen=True, eq=False)
class Mix(Restorer):
    parts: tuple[Restorer, ...]
    weights: Weights
    """Each part's method and share, as the option `mix` takes them."""
    noise: Noise
    reason: str
    options: tuple[tuple[str, Any], ...]
    """The others that the user gave."""
    factor: float = 1.0
    """On the whole result, to keep its total intensity."""

    @property
    def halo(self) -> Shape:
        return tuple(map(max, zip(*(part.halo for part in self.parts), strict=True)))

    @property
    def context(self) -> Shape:
        return tuple(map(max, zip(*(part.context for part in self.parts), strict=True)))

    @property
    def finite_reach(self) -> bool:
        return all(part.finite_reach for part in self.parts)

    def restore(self, plane: Plane, window: Window) -> Array:
        mean, total = self.parts[0].restore(plane, window), self.weights[0][1]
        # A running mean, so that a value on which the parts agree is kept to the bit.
        for part, (_, weight) in zip(self.parts[1:], self.weights[1:], strict=True):
            total += weight
            step = part.restore(plane, window)
            step -= mean
            step *= weight / total
            mean += step
            del step
        if self.factor != 1:
            mean *= self.factor
        return mean

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        first, *others = (part.memory(window, plane, itemsize) for part in self.parts)
        return max([first, *(itemsize * math.prod(window) + peak for peak in others)])

    def describe(self) -> dict[str, Any]:
        if len(self.parts) == 1:
            fitted = self.parts[0].describe()
        else:
            fitted = {
                "method": "+".join(name for name, _ in self.weights),
                "parts": [
                    {"weight": weight, **part.describe()}
                    for part, (_, weight) in zip(self.parts, self.weights, strict=True)
                ],
            }
        repeat = {"method": self.weights[0][0]}
        if len(self.parts) > 1 or self.factor != 1 or isinstance(self.parts[0], GlareGuard):
            repeat = {"method": "auto", "mix": ",".join(f"{n}={w!r}" for n, w in self.weights)}
        story = {"reason": self.reason, "repeat": repeat | dict(self.options)}
        return fitted | self.noise.describe() | {"intensity_factor": self.factor} | story
