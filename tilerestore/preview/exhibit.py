"""What both kinds of page start from: the image, the layers and places shown, and their input."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from tilerestore.core.planes import Array, Patch
from tilerestore.core.windows import Window, shape_of
from tilerestore.formats.base import FileSource, Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.preview.layers import Layer
from tilerestore.preview.overview import Overview, overview_of
from tilerestore.preview.pace import Clock, in_order
from tilerestore.preview.patches import FLAT, Spot, choose_spots, is_one_patch
from tilerestore.preview.reading import read_cost
from tilerestore.runtime.executors import Executor

MOST_PIXELS = 5_000_000
"""In all the pictures of a page, which then weighs about as many bytes."""
OWN_PICTURES = 2
"""Of each spot, before any alternative: the input and the first result."""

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
        source: FileSource,
        cached: Source,
        region: Window,
        layers: Sequence[Layer],
        ndim: int,
        executor: Executor,
        remote: bool,
    ) -> "Exhibit":
        """`cached` is `source` with a memory, for the reads that are repeated."""
        overview = overview_of(source, region, layers, executor, remote)
        cost = read_cost(source, (1, len(layers), 1, FLAT.side, FLAT.side), remote)
        spots = choose_spots(cached, region, layers, overview, ndim, cost)
        everywhere = (*region[:3], *(slice(0, n) for n in source.info.shape[3:]))
        if is_one_patch(region, layers[0]) and region != everywhere:
            overview = overview_of(source, everywhere, layers, executor, remote)
        return cls(cached, layers, overview, spots)

    @property
    def info(self) -> ImageInfo:
        return self.source.info

    @property
    def pixels(self) -> int:
        """In the pictures of one result at one spot."""
        spot = self.spots[0]
        depth, height, width = shape_of(self.layers[0].part(spot.window))[2:]
        return (len(spot.planes(depth)) * height + depth) * width * len(self.layers)

    def omissions(self, offered: Sequence[Layer], region: Window) -> list[str]:
        """What a page leaves out of a region, and how to see it."""
        notes, first = [], self.layers[0].part(region)[0]
        if missing := [layer for layer in offered if layer not in self.layers]:
            notes.append(
                f"The page shows {len(self.layers)} of {len(offered)} channels. Preview others"
                f" with --region, such as --region {missing[0].region_text}."
            )
        if first.stop - first.start > 1:
            notes.append(
                f"The page shows time point {first.start}. Preview another with --region, such as"
                f" --region t={first.stop - 1}:{first.stop}."
            )
        if self.overview.share < 1:
            notes.append(
                "The image has no pyramid, so the overview is a coarse sample that can miss small"
                " objects. Preview any place with --region y=A:B,x=C:D."
            )
        return notes

    def windows(self, spot: Spot) -> list[Window]:
        return [layer.part(spot.window) for layer in self.layers]

    def inputs(self, spot: Spot) -> list[Patch]:
        return [layer.read(self.source, spot.window) for layer in self.layers]

    def first_pictures(
        self, read: Callable[[Window], Array], executor: Executor, clock: Clock, share: float
    ) -> tuple["Exhibit", Pictures]:
        """A result at the first spot, and at as many more as a share of time and room allows."""
        start, pictures = clock.spent, []
        for spot in self.spots:
            begun = clock.spent
            pictures.append(in_order(executor, read, self.windows(spot)))
            full = (len(pictures) + 1) * self.pixels * OWN_PICTURES > share * MOST_PIXELS
            if full or 2 * clock.spent - begun - start > share * clock.allowed:
                break
        return replace(self, spots=self.spots[: len(pictures)]), pictures
