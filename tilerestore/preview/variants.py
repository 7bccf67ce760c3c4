"""The methods, strengths and PSF widths that are compared, and the command that runs each."""

import itertools
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tilerestore.core.windows import Shape
from tilerestore.methods.registry import options_of
from tilerestore.options.settings import Recipe, Settings
from tilerestore.options.table import COMMON_OPTIONS, flags_text
from tilerestore.options.values import FLAW_KINDS

CHEAPEST = "wiener"
OTHER_METHODS = (CHEAPEST, "sar", "richardson-lucy", "auto")
STEPS = (2, 0.5)
STRENGTHS = (0.01, 100)
WIDTH_STEPS = (0.8, 1.15)
"""Unequal, since a PSF that is too wide does more harm than one that is too narrow."""
WIDTHS = (0.1, 3)
CARRIED_OVER = ("axes", "series", "nodata", "dtype", "workers", "memory")


@dataclass(frozen=True)
class Variant:
    method: str
    options: Mapping[str, Any]

    @property
    def strength(self) -> float:
        return self.options.get("strength", 1.0)

    @property
    def sharpness(self) -> tuple[float, float]:
        """A key that sorts the variants of a method from smooth to sharp."""
        return self.options.get("psf_scale", 1), self.strength

    @property
    def label(self) -> str:
        scale = self.options.get("psf_scale", 1)
        return f"strength {self.strength:g}" + f", PSF at {scale:.0%} of its width" * (scale != 1)

    def scaled(self, step: float) -> "Variant":
        strength = min(max(self.strength * step, STRENGTHS[0]), STRENGTHS[1])
        return Variant(
            self.method,
            {**self.options, "strength": int(strength) if strength % 1 == 0 else strength},
        )

    def command(self, source: str, output: str, settings: Settings, tile: Shape | None) -> str:
        method = {} if self.method == "auto" else {"method": self.method}
        given = {name: getattr(settings, name) for name in CARRIED_OVER}
        options = {"psf": settings.restoration.get("psf"), **method, **self.options, "tile": tile}
        options = {name: value for name, value in (options | given).items() if value is not None}
        paths = (f"./{path}" if path.startswith("-") else path for path in (source, output))
        return f"tilerestore restore {shlex.join(paths)} {flags_text(options)}"


def own_variant(settings: Settings) -> Variant:
    recipe = Recipe.of(settings.restoration)
    return Variant(recipe.method, recipe.options)


def alternatives(own: Variant) -> list[Variant]:
    """The variants to compare: a quick one, then the most useful. Each keeps the user's options."""
    # The methods that stand beside `auto` get the same PSF and the same repairs.
    shared = {"psf_fit": "guard", "repair": FLAW_KINDS} if own.method == "auto" else {}
    if "psf_grid" in own.options:
        shared.pop("psf_fit", None)
    others = [
        Variant(method, shared | {k: v for k, v in own.options.items() if k in takes})
        for method in OTHER_METHODS
        if method != own.method
        for takes in [(*COMMON_OPTIONS, *options_of(method))]
    ]
    scale = own.options.get("psf_scale", 1)
    widths = [
        Variant(own.method, {**own.options, "psf_scale": round(scale * step, 3)})
        for step in WIDTH_STEPS
        if WIDTHS[0] <= scale * step <= WIDTHS[1]
    ]

    def steps(variant: Variant) -> list[Variant]:
        scaled = (variant.scaled(step) for step in STEPS)
        return [other for other in scaled if other.strength != variant.strength]

    near = itertools.zip_longest(others, steps(own))
    ordered = [*widths, *(v for pair in near for v in pair if v)]
    ordered += [v for other in others for v in steps(other)]
    cheapest = min(ordered, key=lambda variant: variant.method != CHEAPEST, default=None)
    return sorted(ordered, key=lambda variant: variant is not cheapest)
