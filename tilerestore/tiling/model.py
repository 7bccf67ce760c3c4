"""An image's fitted restorers, and which plane uses which."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape


@dataclass(frozen=True, eq=False)
class Model:
    counts: Shape
    """How many restorers there are along t, c and z. With 1, the axis's planes share one."""
    restorers: tuple[Restorer, ...]
    recipes: tuple[Mapping[str, Any], ...]
    """What each channel's fit was asked for: method, options, and the PSF's name and hash."""
    digest: str | None = None
    """The hash of the saved model that this was read from, if any."""

    def restorer(self, index: Shape) -> Restorer:
        """The restorer of the plane at (t, c, z), or of the volume at (t, c)."""
        number = 0
        for i, count in zip((*index, 0), self.counts, strict=False):
            number = number * count + i % count
        return self.restorers[number]

    @cached_property
    def halo(self) -> Shape:
        return tuple(map(max, zip(*(r.halo for r in self.restorers), strict=True)))

    @property
    def context(self) -> Shape:
        return tuple(map(max, zip(*(r.context for r in self.restorers), strict=True)))

    @property
    def finite_reach(self) -> bool:
        return all(restorer.finite_reach for restorer in self.restorers)

    @property
    def ndim(self) -> int:
        return len(self.halo)

    def describe(self) -> list[dict[str, Any]]:
        """For each restorer: where it applies, its PSF and what was fitted."""
        described = []
        for number, restorer in enumerate(self.restorers):
            t, c, z = (number // math.prod(self.counts[a + 1 :]) % self.counts[a] for a in range(3))
            place = {"t": t} if self.counts[0] > 1 else {}
            place |= {"channel": c} | ({"z": z} if self.counts[2] > 1 else {})
            described.append(place | {"psf": self.recipes[c]["psf"]} | restorer.describe())
        return described
