"""A weighted mean of restorers, with the story of its choice."""

import math
from dataclasses import dataclass
from typing import Any

from tilerestore.core.planes import Array, Plane
from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape, Window
from tilerestore.errors import InputError, unknown
from tilerestore.estimation.noise import Noise
from tilerestore.methods.registry import options_of

MIXABLE = ("wiener", "sar", "richardson-lucy")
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
    """Ignored. Version 1 scaled the result by it, which falsified other images."""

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
        repeat = {"method": "auto", "mix": ",".join(f"{n}={w!r}" for n, w in self.weights)}
        story = {"reason": self.reason, "repeat": repeat | dict(self.options)}
        return fitted | self.noise.describe() | story


def checked_weights(mix: Weights, options: dict[str, Any]) -> Weights:
    names = [name for name, _ in mix]
    for name in names:
        if name not in MIXABLE:
            raise unknown("method in --mix", name, MIXABLE)
        if names.count(name) > 1:
            raise InputError(f"--mix names {name} twice. Give each method one weight.")
    shares = dict(mix)
    weights = tuple((name, float(shares[name])) for name in MIXABLE if shares.get(name, 0) > 0)
    if not weights:
        raise InputError("Every weight in --mix is zero. Give at least one above zero.")
    for option in options:
        if not any(option in options_of(name) for name, _ in weights):
            users = " or ".join(name for name in MIXABLE if option in options_of(name))
            raise InputError(f"No method in --mix uses --{option}. Leave it out, or add {users}.")
    return weights
