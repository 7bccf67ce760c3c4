"""The methods and strengths that are compared, and the command that runs each."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tilerestore.methods import options_of
from tilerestore.options import Recipe, Settings, flags_text
from tilerestore.windows import Shape

RIVALS = ("wiener", "sar", "richardson-lucy", "auto")
"""The cheapest first."""
STEPS = (0.5, 2)
STRENGTHS = (0.01, 100)
CARRIED_OVER = ("axes", "series", "nodata", "dtype", "workers", "memory")


@dataclass(frozen=True)
class Variant:
    method: str
    options: Mapping[str, Any]

    @property
    def strength(self) -> float:
        return self.options.get("strength", 1.0)

    def scaled(self, step: float) -> "Variant":
        strength = min(max(self.strength * step, STRENGTHS[0]), STRENGTHS[1])
        return Variant(
            self.method,
            {**self.options, "strength": int(strength) if strength % 1 == 0 else strength},
        )

    def command(self, source: str, output: str, settings: Settings, tile: Shape | None) -> str:
        method = {} if self.method == "auto" else {"method": self.method}
        given = {name: getattr(settings, name) for name in CARRIED_OVER}
        options = {"psf": settings.restoration["psf"], **method, **self.options, "tile": tile}
        options = {name: value for name, value in (options | given).items() if value is not None}
        paths = (f"./{path}" if path.startswith("-") else path for path in (source, output))
        return f"tilerestore restore {shlex.join(paths)} {flags_text(options)}"


def own_variant(settings: Settings) -> Variant:
    recipe = Recipe.of(settings.restoration)
    return Variant(recipe.method, recipe.options)


def alternatives(own: Variant) -> list[Variant]:
    """The most telling first. Another method keeps those of the user's options that it has."""
    rivals = [
        Variant(method, {k: v for k, v in own.options.items() if k in options_of(method)})
        for method in RIVALS
        if method != own.method
    ]

    def steps(variant: Variant) -> list[Variant]:
        scaled = (variant.scaled(step) for step in STEPS)
        return [other for other in scaled if other.strength != variant.strength]

    return [*rivals[:2], *steps(own), *rivals[2:], *(v for rival in rivals for v in steps(rival))]
