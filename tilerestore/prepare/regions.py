"""Samples of the parts of a channel, for a blur that differs between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from tilerestore.core.planes import Plane, Sample
from tilerestore.core.windows import Shape, Window, shape_of
from tilerestore.estimation.flaws.repair import Flaws
from tilerestore.psf.lattice import Lattice
from tilerestore.tiling.patches import patch_shape
from tilerestore.tiling.regions import region_patches

LEAST_SIDES = (24, 96, 96)
MOST_PATCHES = 32


@dataclass(frozen=True)
class Regions:
    """The planes behind a channel's sample, from which parts of it are sampled in turn."""

    planes: Sequence[Plane]
    whole: Sample
    flaws: Flaws

    def side(self, lattice: Lattice, psf_shape: Shape) -> Shape:
        """Patches no larger than a cell, as far as the PSF allows."""
        shape, ndim = self.whole.shape, len(psf_shape)
        usual = patch_shape((2**31,) * ndim, psf_shape)
        fields = (min(period or n, n) for period, n in zip(lattice.periods, shape, strict=True))
        axes = zip(fields, lattice.shape, usual, psf_shape, LEAST_SIDES[-ndim:], strict=True)
        return tuple(min(n, most, max(n // cut, 2 * w, least)) for n, cut, most, w, least in axes)

    def sample(
        self, boxes: Sequence[Window], lattice: Lattice, side: Shape, pixels: int
    ) -> Sample | None:
        """With its flaws repaired. None if the boxes are blank or outside the image."""
        if not (boxes := [box for box in boxes if all(shape_of(box))]):
            return None
        wanted = min(max(pixels // math.prod(side), 1), MOST_PATCHES)
        patches = tuple(region_patches(self.planes, boxes, lattice.periods, side, wanted))
        part = replace(self.whole, patches=patches, whole=self.whole)
        return self.flaws.repaired(part) if patches else None
