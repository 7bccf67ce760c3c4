"""What the channel picker offers: the parts of an image that have a model of their own."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilerestore.core.planes import Array, Patch, Plane, Sample
from tilerestore.core.windows import Shape, Window
from tilerestore.formats.base import Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.tiling.planes import SourcePlane
from tilerestore.tiling.sampler import Sampler
from tilerestore.tiling.steps import Steps

MAX_LAYERS = 6


class Sampled(NamedTuple):
    sample: Sample
    planes: Sequence[Plane]


@dataclass(frozen=True)
class Layer:
    """A channel, or a plane along an unnamed axis that may be one."""

    counts: Shape
    """The model's number of restorers along t, c and z."""
    place: Shape

    @property
    def channel(self) -> int:
        return self.place[1]

    @property
    def number(self) -> int:
        """The index of this layer's restorer in the model."""
        return int(np.ravel_multi_index(self.place, self.counts))

    @property
    def region_text(self) -> str:
        axes = zip("tcz", self.place, self.counts, strict=True)
        return ",".join(f"{axis}={i}:{i + 1}" for axis, i, count in axes if count > 1)

    def part(self, window: Window) -> Window:
        """This layer's share of a t-c-z-y-x window."""
        leading = zip(self.place, self.counts, window, strict=False)
        return (*(slice(i, i + 1) if count > 1 else s for i, count, s in leading), *window[3:])

    def name(self, info: ImageInfo) -> str:
        channel = info.channel(self.channel)
        colour = channel.interpretation if info.is_rgb else None
        words = [f"{axis} {i}" for axis, i, n in zip("tcz", self.place, self.counts, strict=True)
                 if n > 1 and axis != "c"]  # fmt: skip
        if info.shape[1] > 1 or channel.name or not words:
            words.insert(0, channel.name or colour or f"channel {self.channel}")
        return ", ".join(words)

    def read(self, source: Source, window: Window) -> Patch:
        """The z-y-x pixels at the window's first time point."""
        t, c, *volume = self.part(window)
        return SourcePlane(source, (t.start, c.start)).read(tuple(volume))

    def sample(self, source: Source, psf: Array, steps: Steps) -> Sampled | None:
        """The same sample that a full run fits on. None if every pixel is constant or missing."""
        sampler = Sampler([source], self.counts, steps, source.info.dtype)
        sample = sampler.sample(self.place, psf.shape)
        return Sampled(sample, sampler.planes(self.place, psf.ndim)) if sample else None


def layers_in(region: Window, info: ImageInfo, counts: Shape) -> list[Layer]:
    spans = (range(s.start, s.stop) if n > 1 else [0] for s, n in zip(region, counts, strict=False))
    layers = [Layer(counts, place) for place in itertools.product(*spans)]
    return [layer for layer in layers if not info.channel(layer.channel).is_alpha] or layers


def layer_count(info: ImageInfo, counts: Shape) -> int:
    """How many restorers a run has to fit."""
    fitted = sum(not info.channel(index).is_alpha for index in range(counts[1]))
    return max(fitted, 1) * math.prod(counts[::2])
