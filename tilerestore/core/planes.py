"""The pixels that the mathematics works on: planes, patches of them, and samples."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tilerestore.core.windows import Shape, Window, within

Array = NDArray[Any]


def working_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """Single precision, unless that would lose digits of the input."""
    return np.promote_types(dtype, np.float32)


class Patch(NamedTuple):
    """Read-only pixels, and which are valid (None: all). Invalid pixels may hold any value."""

    pixels: Array
    valid: Array | None = None

    @property
    def measured(self) -> Array:
        """The values of the valid pixels, in no particular shape."""
        return self.pixels if self.valid is None else self.pixels[self.valid]


def measured_pixels(patches: Iterable[Patch]) -> Array:
    """The valid pixels of all the patches, in one flat array."""
    return np.concatenate([patch.measured.ravel() for patch in patches])


class Plane(Protocol):
    """One channel's y-x plane or z-y-x volume, of any size and any real type."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def read(self, window: Window) -> Patch:
        """The pixels of a window that lies inside the plane."""


@dataclass(frozen=True)
class DerivedPlane:
    """The base of planes that are computed from another, in its working type."""

    plane: Plane

    @property
    def shape(self) -> Shape:
        return self.plane.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return working_dtype(self.plane.dtype)


@dataclass(frozen=True)
class ArrayPlane:
    """A plane that is held in memory."""

    pixels: Array
    valid: Array | None = None

    @property
    def shape(self) -> Shape:
        return self.pixels.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pixels.dtype

    def read(self, window: Window) -> Patch:
        valid = None if self.valid is None else self.valid[window]
        return Patch(self.pixels[window], None if valid is None or valid.all() else valid)


@dataclass(frozen=True)
class HeldWindow:
    """A plane of which one window is held in memory. No other part of it can be read."""

    patch: Patch
    window: Window
    shape: Shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.patch.pixels.dtype

    def read(self, window: Window) -> Patch:
        return ArrayPlane(*self.patch).read(within(window, self.window))


@dataclass(frozen=True)
class Sample:
    """What a model is fitted on: a small channel whole, or patches from all over a large one.

    The patches have one shape and the working type, with 0 in invalid pixels. Their valid pixels
    are not all equal.
    """

    patches: tuple[Patch, ...]
    shape: Shape
    """The shape of the whole plane."""
    limits: tuple[float, float] | None = None
    """The range of the stored type, if that is an integer type."""
    ceiling: float | None = None
    """The level of saturation, if it is known and need not be looked for."""
    whole: "Sample | None" = None
    """The sample of all the plane, if this one is of a part. The two share their ground."""

    @classmethod
    def of(cls, image: Array, valid: Array | None = None) -> "Sample":
        """A whole array as its own sample."""
        pixels = image.astype(working_dtype(image.dtype))
        if valid is not None:
            pixels[~valid] = 0
        return cls((Patch(pixels, valid),), image.shape, integer_limits(image.dtype))


def integer_limits(dtype: np.dtype[Any]) -> tuple[float, float] | None:
    return (float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)) if dtype.kind in "iu" else None
