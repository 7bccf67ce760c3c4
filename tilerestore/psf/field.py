"""A PSF that changes from place to place: kernels at nodes, interpolated between them.

This is the model of Nagy and O'Leary (1998).
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tilerestore.psf.kernel import Floats, check_size, standardise
from tilerestore.psf.lattice import Lattice
from tilerestore.psf.measures import fwhm
from tilerestore.psf.models import Psf
from tilerestore.psf.units import Voxel


@dataclass(frozen=True, eq=False, kw_only=True)
class PsfField(Psf):
    """Its `kernel` is the mean over the nodes."""

    lattice: Lattice
    """It has as many axes as a kernel."""
    stack: Floats = field(repr=False)
    """The nodes' kernels in C order, padded to one shape."""

    @functools.cached_property
    def widths(self) -> Floats:
        """The FWHM in pixels, by node and then by axis."""
        return np.reshape([fwhm(kernel) for kernel in self.stack], (*self.lattice.shape, -1))

    @property
    def peaks(self) -> Floats:
        return self.stack.reshape(*self.lattice.shape, -1).max(-1)

    @property
    def sharpest(self) -> Floats:
        return self.stack[self.peaks.argmax()]

    def at(self, position: Sequence[float]) -> Floats:
        """The PSF at a pixel, in the standard form."""
        kernels = self.stack.reshape(*self.lattice.shape, -1)
        mixed = self.lattice.interpolate(kernels, [[along] for along in position])
        return with_planes(standardise(mixed.reshape(self.kernel.shape)), self.kernel.ndim)


def field_of(
    kernels: Sequence[Floats], lattice: Lattice, description: str, voxel: Voxel = (None,) * 3
) -> PsfField:
    """From standardised kernels of any sizes."""
    kernels = [with_planes(kernel, len(lattice.shape)) for kernel in kernels]
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    check_size([*shape.tolist(), len(kernels)], f"{description}, with all its nodes,")
    stack = np.array([np.pad(k, ((shape - k.shape) // 2)[:, None]) for k in kernels])
    return PsfField(stack.mean(0), description, voxel, lattice=lattice, stack=stack)


def with_planes(kernel: Floats, ndim: int) -> Floats:
    """A stack's PSF keeps three planes, even if it does not blur along z."""
    return kernel if kernel.ndim == ndim else np.pad(kernel[None], [(1, 1), (0, 0), (0, 0)])
