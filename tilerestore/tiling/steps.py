"""Work that is fused into a tile's task, before or after the restoration."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tilerestore.core.planes import Array, DerivedPlane, Patch, Plane
from tilerestore.core.windows import Shape, Window, clip, grow, within
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.validity import valid_mask
from tilerestore.storage.locations import Location


class PlaneStep(Protocol):
    @property
    def halo(self) -> int: ...

    def __call__(self, pixels: Array, index: Shape, window: Window) -> Array:
        """New values for `pixels`: a float copy of `window` of the plane at `index`."""

    def check(self, info: ImageInfo) -> None:
        """Raise InputError if the step does not suit this image."""

    def files(self) -> list[Location]:
        """What the step reads, which no output may replace."""

    def identity(self) -> str:
        """A text that changes whenever the step's result would."""


@dataclass(frozen=True)
class Steps:
    before: Sequence[PlaneStep] = ()
    after: Sequence[PlaneStep] = ()

    def __iter__(self) -> Iterator[PlaneStep]:
        return iter((*self.before, *self.after))

    def files(self) -> list[Location]:
        return [file for step in self for file in step.files()]

    @property
    def halo(self) -> int:
        return sum(step.halo for step in self)


NO_STEPS = Steps()


@dataclass(frozen=True)
class SteppedPlane(DerivedPlane):
    """A plane as it is after a step."""

    step: PlaneStep
    index: Shape

    def read(self, window: Window) -> Patch:
        wide = clip(grow(window, [self.step.halo] * len(window)), self.shape)
        stored, valid = self.plane.read(wide)
        pixels = stored.astype(self.dtype)
        if valid is not None:
            pixels = _hide_nodata(pixels, valid, nearest=self.step.halo > 0)
        core = within(window, wide)
        pixels = self.step(pixels, self.index, wide)[core].astype(self.dtype, copy=False)
        return Patch(pixels, valid_mask(pixels, None, None if valid is None else valid[core]))


def through(plane: Plane, steps: Sequence[PlaneStep], index: Shape) -> Plane:
    for step in steps:
        plane = SteppedPlane(plane, step, index)
    return plane


def _hide_nodata(pixels: Array, valid: Array, nearest: bool) -> Array:
    """Replace invalid pixels, so that a step cannot smear the nodata value into valid ones."""
    if not nearest or not valid.any():
        return np.where(valid, pixels, 0)
    from scipy import ndimage

    source = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    return pixels[tuple(source)]
