"""What both kinds of page start from: the image, the layers and places shown, and their input."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from tilerestore.formats.base import Source
from tilerestore.formats.metadata import ImageInfo
from tilerestore.methods.base import Array, Patch
from tilerestore.preview.layers import Layer
from tilerestore.preview.overview import Overview, overview_of
from tilerestore.preview.pace import Clock, in_order
from tilerestore.preview.patches import Spot, choose_spots, is_one_patch
from tilerestore.tiling.executors import Executor
from tilerestore.tiling.planes import Reader
from tilerestore.windows import Window, shape_of

MOST_PIXELS = 5_000_000
"""In all the pictures of a page, which then weighs about as many bytes."""
FEWEST_PICTURES = 7
"""Of each patch: the input, the residual and five results. Patches give way to these."""

Pictures = list[list[Array]]
"""The z-y-x pixels of each spot's each layer."""


@dataclass(frozen=True)
class Exhibit:
    source: Source
    layers: Sequence[Layer]
    overview: Overview
    spots: Sequence[Spot]

    @classmethod
    def of(
        cls,
        source: Source,
        cached: Source,
        region: Window,
        layers: Sequence[Layer],
        ndim: int,
        executor: Executor,
        remote: bool,
    ) -> "Exhibit":
        """`cached` is `source` with a memory, for the reads that are repeated."""
        overview = overview_of(source, region, layers, executor, remote)
        spots = choose_spots(source, region, layers, overview, ndim, remote)
        everywhere = (*region[:3], *(slice(0, n) for n in source.info.shape[3:]))
        if is_one_patch(region, layers[0]) and region != everywhere:
            overview = overview_of(source, everywhere, layers, executor, remote)
        exhibit = cls(cached, layers, overview, spots)
        room = MOST_PIXELS * len(spots) // (FEWEST_PICTURES * exhibit.pixels)
        return replace(exhibit, spots=spots[: max(room, 1)])

    @property
    def info(self) -> ImageInfo:
        return self.source.info

    @property
    def pixels(self) -> int:
        """In the pictures of one result."""
        total = 0
        for spot in self.spots:
            depth, height, width = shape_of(self.layers[0].part(spot.window))[2:]
            total += (len(spot.planes(depth)) * height + depth) * width
        return total * len(self.layers)

    def windows(self, spot: Spot) -> list[Window]:
        return [layer.part(spot.window) for layer in self.layers]

    def inputs(self, spot: Spot) -> list[Patch]:
        return [layer.read(Reader(self.source), spot.window) for layer in self.layers]

    def first_pictures(
        self, read: Callable[[Window], Array], executor: Executor, clock: Clock, share: float
    ) -> tuple["Exhibit", Pictures]:
        """A result at the first spot, and at as many more as this share of the time allows."""
        start, pictures = clock.spent, []
        for spot in self.spots:
            begun = clock.spent
            pictures.append(in_order(executor, read, self.windows(spot)))
            if 2 * clock.spent - begun - start > share * clock.allowed:
                break
        return replace(self, spots=self.spots[: len(pictures)]), pictures
