"""Which planes share a restorer, and the sample that it is fitted on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Plane, Sample, integer_limits
from tilerestore.core.windows import Shape
from tilerestore.errors import warn
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.tiling.patches import sample_patches
from tilerestore.tiling.planes import SourcePlane
from tilerestore.tiling.steps import Steps, through

MOST_UNNAMED_CHANNELS = 16
"""An unnamed axis may hold channels, so up to this many planes get a model each."""


def model_counts(info: ImageInfo, ndim: int) -> Shape:
    """How many restorers an image needs along t, c and z."""
    unnamed = [axis for axis in info.guessed if axis == "t" or (axis == "z" and ndim == 2)]
    sizes = dict(zip("tcz", info.shape, strict=False))
    planes = math.prod(sizes[axis] for axis in unnamed)
    if planes > MOST_UNNAMED_CHANNELS:
        warn(
            f"The {planes} planes along the unnamed axes were taken to be one channel, and share"
            " a model. If they are channels or a focal stack, say so with --axes."
        )
        unnamed = []
    return tuple(size if axis in [*unnamed, "c"] else 1 for axis, size in sizes.items())


@dataclass(frozen=True)
class Sampler:
    sources: Sequence[Source]
    """Images of one shape."""
    counts: Shape
    steps: Steps
    stored_dtype: np.dtype[Any]

    def sample(self, place: Shape, psf_shape: Shape) -> Sample | None:
        """The sample for the restorer at (t, c, z), or None if there is nothing to restore."""
        if self.sources[0].info.channel(place[1]).is_alpha:
            return None
        planes = self.planes(place, len(psf_shape))
        if patches := sample_patches(planes, psf_shape):
            return Sample(tuple(patches), planes[0].shape, integer_limits(self.stored_dtype))
        return None

    def planes(self, place: Shape, ndim: int) -> Sequence[Plane]:
        return _Planes(self, place, ndim)


class _Planes(Sequence[Plane]):
    """All the planes that share the restorer at a place, made as they are asked for."""

    def __init__(self, sampler: Sampler, place: Shape, ndim: int) -> None:
        self._sampler, self._place = sampler, place
        leading = zip(sampler.sources[0].info.shape[:-ndim], sampler.counts, strict=False)
        self._sizes = (len(sampler.sources), *(size // count for size, count in leading))

    def __len__(self) -> int:
        return math.prod(self._sizes)

    def __getitem__(self, number: int) -> Plane:  # type: ignore[override]
        if number >= len(self):
            raise IndexError(number)
        source, *offsets = map(int, np.unravel_index(number, self._sizes))
        index = tuple(i + start for i, start in zip(offsets, self._place, strict=False))
        plane = SourcePlane(self._sampler.sources[source], index)
        return through(plane, self._sampler.steps.before, index)
