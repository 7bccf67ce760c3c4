"""Select what a preview or a report shows: its channels, its overview and its patches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from tilerestore.core.planes import Array, Patch
from tilerestore.core.windows import Window, shape_of
from tilerestore.formats.base import FileSource, Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.preview.layers import Layer
from tilerestore.preview.overview import OverviewImage, overview_of
from tilerestore.preview.patches import PLANE_PATCHES, PatchSite, choose_spots, is_one_patch
from tilerestore.preview.reading import read_cost
from tilerestore.preview.timing import TimeBudget, in_order
from tilerestore.runtime.executors import Executor

MAX_PIXELS = 5_000_000
"""The limit on all of a page's pictures together. The page takes about one byte per pixel."""
OWN_PICTURES = 2
"""Every patch has at least these pictures: the input and the first result."""

Pictures = list[list[Array]]
"""The z-y-x pixels, indexed by patch and then by layer."""


@dataclass(frozen=True)
class PageSelection:
    source: Source
    layers: Sequence[Layer]
    overview: OverviewImage
    spots: Sequence[PatchSite]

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
    ) -> "PageSelection":
        """`cached` is `source` behind a cache, for the reads that are repeated."""
        overview = overview_of(source, region, layers, executor, remote)
        cost = read_cost(
            source, (1, len(layers), 1, PLANE_PATCHES.side, PLANE_PATCHES.side), remote
        )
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
        """The number of pixels in the pictures of one result for one patch."""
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

    def windows(self, spot: PatchSite) -> list[Window]:
        return [layer.part(spot.window) for layer in self.layers]

    def inputs(self, spot: PatchSite) -> list[Patch]:
        return [layer.read(self.source, spot.window) for layer in self.layers]

    def first_pictures(
        self, read: Callable[[Window], Array], executor: Executor, clock: TimeBudget, share: float
    ) -> tuple["PageSelection", Pictures]:
        """Restore the first patch, and as many more as `share` of the time and space allows."""
        start, pictures = clock.spent, []
        for spot in self.spots:
            begun = clock.spent
            pictures.append(in_order(executor, read, self.windows(spot)))
            full = (len(pictures) + 1) * self.pixels * OWN_PICTURES > share * MAX_PIXELS
            if full or 2 * clock.spent - begun - start > share * clock.allowed:
                break
        return replace(self, spots=self.spots[: len(pictures)]), pictures
