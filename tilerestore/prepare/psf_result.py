"""What `estimate_psf`, `psf_model`, `psf_from_beads` and `psf_from_edge` return."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tilerestore.core.report import printable
from tilerestore.options.spelling import KEYWORDS, spelled_as
from tilerestore.prepare import destinations
from tilerestore.prepare.psf_files import save_psf
from tilerestore.psf import measures
from tilerestore.psf.models import Psf
from tilerestore.psf.units import format_length
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate


@dataclass(frozen=True, eq=False, repr=False)
class PsfResult(Psf):
    """A PSF that was estimated, computed or measured, to pass as ``psf=`` or save.

    Like a PSF file, it is resampled, with a warning, for an image of another voxel size.

    Attributes
    ----------
    kernel
        A 2-D or 3-D array with sum 1, odd sides and the origin at the centre.
    fwhm
        The full width at half maximum along each axis of the kernel, in pixels.
    voxel_size
        Micrometres along each axis of the kernel; None where unknown.
    description
        The spec with every value filled in, or what was measured.
    measurements
        From `estimate_psf`: ``uncertainty``, the standard error of the width as a share of it.
        From beads: ``beads_used``, and ``beads_rejected`` by reason. From an edge: ``angle`` in
        degrees, ``region``, ``mtf`` by cycles per pixel, and ``mtf50`` (None if never reached).

    Examples
    --------
    >>> psf = tilerestore.psf_model("gaussian:2", voxel_size="100nm")
    >>> psf.kernel.shape, psf.voxel_size, round(psf.fwhm[1], 1)
    ((17, 17), (0.1, 0.1), 4.7)
    """

    measurements: Mapping[str, Any] = field(default_factory=dict)
    _findings: Sequence[str] = ()
    _inputs: Sequence[Location] = ()

    @property
    def fwhm(self) -> tuple[float, ...]:
        return measures.fwhm(self.kernel)

    @property
    def voxel_size(self) -> tuple[float | None, ...]:
        return self.voxel[-self.kernel.ndim :]

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the kernel as a float32 TIFF, with its voxel size.

        Parameters
        ----------
        path
            A name that ends in ``.ome.tif`` gives OME-TIFF, and ``.tif`` an ImageJ TIFF.
        overwrite
            Replace an existing file. The image that was measured is never replaced.

        Raises
        ------
        InputError
            If the file exists, is not named as a TIFF, or cannot be written.

        Examples
        --------
        >>> tilerestore.psf_model("motion:5").save("motion.tif")
        >>> tilerestore.open("motion.tif").shape
        (1, 5)
        """
        with spelled_as(KEYWORDS, path, *map(str, self._inputs)):
            destinations.check_psf_file(locate(path), self._inputs, overwrite)
            save_psf(self, locate(path))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.kernel, dtype)

    def __repr__(self) -> str:
        return f"<PsfResult {self.description!r}, shape {self.kernel.shape}>"

    def __str__(self) -> str:
        axes = "zyx"[-self.kernel.ndim :]
        widths = (
            f"{axis} {width:.2f} px" + (f" ({format_length(width * step, 3)})" if step else "")
            for axis, width, step in zip(axes, self.fwhm, self.voxel_size, strict=True)
        )
        return "\n".join([*map(printable, self._findings), f"FWHM: {', '.join(widths)}"])
