"""How an image is cut into the pages of a TIFF, and how their tiles are encoded."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from tilerestore.core.windows import Shape
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.export.coding import Coding

MAX_INTERLEAVED = 4
"""More samples than RGBA has go into planes of their own, so that one is read without the rest."""


@dataclass(frozen=True)
class Paging:
    info: ImageInfo
    samples: int
    """Channels on each page."""
    coding: Coding

    @property
    def is_planar(self) -> bool:
        if self.coding.is_lossy:  # JPEG takes the samples of a pixel for red, green and blue
            return self.samples > 1 and not (self.samples == 3 and self.info.is_rgb)
        return self.samples > MAX_INTERLEAVED

    @property
    def samples_per_tile(self) -> int:
        return 1 if self.is_planar else self.samples

    @property
    def counts(self) -> dict[str, int]:
        """Pages along t, c and z, the slowest first: in the order in which the input had them."""
        t, c, z = self.info.shape[:3]
        counts = {"t": t, "c": c // self.samples, "z": z}
        return {axis: counts[axis] for axis in sorted(counts, key=self.info.axes.find)}

    def places(self) -> Iterator[dict[str, int]]:
        counts = self.counts
        for index in itertools.product(*map(range, counts.values())):
            yield dict(zip(counts, index, strict=True))

    def channels(self, page: int) -> list[slice]:
        """The channels of each layer of tiles on the page with this place along c."""
        first, together = page * self.samples, self.samples_per_tile
        return [slice(c, c + together) for c in range(first, first + self.samples, together)]

    def page_shape(self, sides: Shape) -> Shape:
        if self.samples == 1:
            return sides
        return (self.samples, *sides) if self.is_planar else (*sides, self.samples)
