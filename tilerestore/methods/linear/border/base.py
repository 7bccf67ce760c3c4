"""What every predictor of unmeasured pixels offers."""

from abc import ABC, abstractmethod

import numpy as np

from tilerestore.core.planes import Array, Patch, Plane, working_dtype
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape, Window, contains, shape_of, whole, within


class Border(Stored, ABC):
    """A way to predict unmeasured pixels that gives the same values for any window."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def context(self) -> Shape:
        """How far outside its window `extend` may read, per axis."""

    @abstractmethod
    def extend(self, plane: Plane, window: Window) -> Array:
        """A new array of the working type. The window overlaps the plane, and may stick out."""

    @abstractmethod
    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        """Peak bytes of `extend`, its result included."""

    def read(self, plane: Plane, window: Window) -> Array:
        """Like `extend`, but read-only and of the plane's own type if nothing is missing."""
        if contains(whole(plane.shape), window):
            patch = plane.read(window)
            if patch.valid is None:
                return patch.pixels
            del patch
        return self.extend(plane, window)


def surround(patch: Patch, inside: Window, window: Window, level: float) -> Array:
    """The valid pixels of `inside` in an array for `window` that is `level` elsewhere."""
    result = np.empty(shape_of(window), working_dtype(patch.pixels.dtype))
    part = within(inside, window)
    for axis, span in enumerate(part):
        layers = result.swapaxes(0, axis)
        layers[: span.start] = layers[span.stop :] = level
    result[part] = patch.pixels
    if patch.valid is not None:
        result[part][~patch.valid] = level
    return result
