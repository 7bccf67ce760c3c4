"""A PSF that changes from place to place: kernels at nodes, interpolated between them.

This is the model of Nagy and O'Leary (1998).
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tilerestore.psf.kernel import Floats, check_size, standardise, with_axes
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
        return with_axes(standardise(mixed.reshape(self.kernel.shape)), self.kernel.ndim)


def field_of(
    kernels: Sequence[Floats], lattice: Lattice, description: str, voxel: Voxel = (None,) * 3
) -> PsfField:
    """From standardised kernels of any sizes."""
    stack = stacked(kernels, len(lattice.shape), description)
    return PsfField(stack.mean(0), description, voxel, lattice=lattice, stack=stack)


def stacked(kernels: Sequence[Floats], ndim: int, name: str) -> Floats:
    """Padded to one shape, along a new first axis."""
    kernels = [with_axes(kernel, ndim) for kernel in kernels]
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    check_size([len(kernels), *shape.tolist()], f"{name}, with all its nodes,")
    return np.array([np.pad(k, ((shape - k.shape) // 2)[:, None]) for k in kernels])


def across(widths: Floats) -> Floats:
    """One width for y and x, from widths whose last axis runs over the PSF's."""
    return np.sqrt(widths[..., -2] * widths[..., -1])
