"""The contract between a method and whatever runs it.

A method is a module with `fit(sample, psf, *, options...) -> Restorer`. The PSF is float64 and
sums to 1; its sides are odd, its origin is its centre, and it has as many axes as the planes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from tilerestore.core.planes import Array, ArrayPlane, Plane
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape, Window, whole


class Restorer(Stored, ABC):
    """A fitted method: a frozen dataclass, safe to share between threads."""

    @property
    @abstractmethod
    def halo(self) -> Shape:
        """How far around a window the pixels matter, per axis."""

    @property
    def context(self) -> Shape:
        """How far around a window `restore` may read: more than the halo, to predict pixels."""
        return self.halo

    @property
    def finite_reach(self) -> bool:
        """Whether a pixel's result is the same, to rounding, in any window that holds it."""
        return True

    @abstractmethod
    def restore(self, plane: Plane, window: Window) -> Array:
        """The restored pixels of `window`: a new array of the plane's working type.

        The same arguments give the same bits. The result is finite where the plane is valid.
        """

    @abstractmethod
    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        """Peak bytes of `restore` for a window of this shape, at a border or beside a hole too."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """What was fitted, as JSON values: `method`, `noise` (a standard deviation), and more."""

    def apply(self, image: Array, valid: Array | None = None) -> Array:
        """Restore a whole array."""
        return self.restore(ArrayPlane(image, valid), whole(image.shape))


@dataclass(frozen=True, eq=False)
class Wrapper(Restorer):
    """The base of restorers that change what goes into another, or what comes out of it."""

    inner: Restorer

    @property
    def margin(self) -> Shape:
        """How much further than the inner restorer this one reads."""
        return (0,) * len(self.inner.halo)

    @property
    def halo(self) -> Shape:
        return tuple(n + m for n, m in zip(self.inner.halo, self.margin, strict=True))

    @property
    def context(self) -> Shape:
        return tuple(n + m for n, m in zip(self.inner.context, self.margin, strict=True))

    @property
    def finite_reach(self) -> bool:
        return self.inner.finite_reach

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        return self.inner.memory(window, plane, itemsize)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe()


def grown_shape(window: Shape, margin: Shape, plane: Shape) -> Shape:
    """The largest shape that a window with its margin can have inside a plane."""
    return tuple(min(n + 2 * m, size) for n, m, size in zip(window, margin, plane, strict=True))
