"""The contract between a method and whatever runs it.

A method is a module with `fit(sample, psf, *, options...) -> Restorer`. The PSF is float64 and
sums to 1; its sides are odd, its origin is its centre, and it has as many axes as the planes.
"""

from abc import ABC, abstractmethod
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
