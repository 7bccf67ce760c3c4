"""`PSFGrid`: PSFs at nodes, as users give and get them."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tilerestore.core.report import printable
from tilerestore.core.units import shape_text
from tilerestore.errors import InputError
from tilerestore.options.spelling import KEYWORDS, spelled_as
from tilerestore.prepare import destinations
from tilerestore.prepare.grid_files import lattice_of, save_field
from tilerestore.psf.field import PsfField, across, field_of
from tilerestore.psf.kernel import Floats, as_values, standardise
from tilerestore.psf.models import Psf
from tilerestore.psf.units import Voxel, format_length
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate


class PSFGrid(PsfField):
    """A blur that changes across the image or with depth, to pass as ``psf=`` or save.

    Between the nodes the PSF is interpolated linearly. Beyond the outermost it stays as it is.

    Parameters
    ----------
    kernels
        An array or nested lists, with one level for each of `z`, `y` and `x` that is given:
        ``kernels[i][j]`` is the PSF at pixel ``(y[i], x[j])``. Each is a 2-D or 3-D array with
        its origin at index ``n // 2``, or a `PsfResult`. They may differ in size.
    z, y, x
        The nodes' positions in pixels of the whole image, rising. Leave out an axis along which
        the blur does not change.
    period
        The step in pixels between the camera fields of a mosaic: one number, or (y, x). The first
        field starts at pixel 0, and the nodes repeat in every field.

    Attributes
    ----------
    kernels, z, y, x, period
        As given, with the kernels normalised and padded to one shape.
    fwhm
        The full width at half maximum in pixels, by node and then by axis.
    voxel_size
        As for `PsfResult`.
    kernel
        The mean of the kernels.
    measurements
        From `estimate_psf`: ``uncertainty``. From beads: ``beads_used``, by node.

    Raises
    ------
    InputError
        If the kernels do not match the positions, or one of them is no PSF.

    Examples
    --------
    >>> sharp, soft = (tilerestore.psf_model(spec) for spec in ("gaussian:1", "gaussian:2"))
    >>> grid = tilerestore.PSFGrid([sharp, soft], x=[0, 4095])
    >>> grid.kernels.shape, grid.fwhm[:, 1].round(1).tolist()
    ((2, 17, 17), [2.4, 4.7])
    """

    measurements: Mapping[str, Any]
    _axes: str
    _findings: Sequence[str]
    _inputs: Sequence[Location]

    def __init__(
        self,
        kernels: ArrayLike | Sequence[Any],
        *,
        y: ArrayLike | None = None,
        x: ArrayLike | None = None,
        z: ArrayLike | None = None,
        period: int | Sequence[int | None] | None = None,
    ) -> None:
        given = {axis: at for axis, at in zip("zyx", (z, y, x), strict=True) if at is not None}
        if not given:
            raise InputError("A PSFGrid needs the positions of its nodes. Give y= and x=, or z=.")
        counts = lattice_of(given, period, 3).shape
        counts = tuple(n for axis, n in zip("zyx", counts, strict=True) if axis in given)
        psfs = _flattened(kernels, counts, "".join(given))
        values = [_kernel(psf, at) for psf, at in zip(psfs, np.ndindex(counts), strict=True)]
        ndim = 3 if "z" in given else max(kernel.ndim for kernel in values)
        voxels = {psf.voxel for psf in psfs if isinstance(psf, Psf) and any(psf.voxel)}
        if len(voxels) > 1:
            raise InputError("The PSFs of a PSFGrid differ in voxel size. Make them all for one.")
        voxel: Voxel = voxels.pop() if voxels else (None, None, None)
        name = f"PSFGrid of {shape_text(counts)}"
        self._become(field_of(values, lattice_of(given, period, ndim), name, voxel), "".join(given))

    @classmethod
    def _of(
        cls,
        field: PsfField,
        measurements: Mapping[str, Any],
        findings: Sequence[str],
        inputs: Sequence[Location],
    ) -> "PSFGrid":
        grid = cls.__new__(cls)
        has_depth = field.kernel.ndim == 3 and field.lattice.shape[0] > 1
        grid._become(field, "zyx" if has_depth else "yx")
        vars(grid).update(measurements=measurements, _findings=findings, _inputs=inputs)
        return grid

    def _become(self, field: PsfField, axes: str) -> None:
        vars(self).update(vars(field), measurements={}, _axes=axes, _findings=(), _inputs=())

    @property
    def kernels(self) -> NDArray[np.float64]:
        return self.stack.reshape(*self._counts, *self.kernel.shape)

    @property
    def fwhm(self) -> NDArray[np.float64]:
        return self.widths.reshape(*self._counts, -1)

    @property
    def voxel_size(self) -> tuple[float | None, ...]:
        return self.voxel[-self.kernel.ndim :]

    @property
    def z(self) -> tuple[float, ...] | None:
        return self.lattice.nodes[-3] if "z" in self._axes else None

    @property
    def y(self) -> tuple[float, ...] | None:
        return self.lattice.nodes[-2] if "y" in self._axes else None

    @property
    def x(self) -> tuple[float, ...] | None:
        return self.lattice.nodes[-1] if "x" in self._axes else None

    @property
    def period(self) -> tuple[int | None, ...] | None:
        return self.lattice.periods[-2:] if any(self.lattice.periods) else None

    @property
    def _counts(self) -> list[int]:
        return [self.lattice.shape["zyx".index(axis) - 3] for axis in self._axes]

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the grid as a float32 TIFF that ``psf=`` and ``--psf`` read.

        Parameters
        ----------
        path, overwrite
            As for `PsfResult.save`.

        Raises
        ------
        InputError
            If the file exists, is not named as a TIFF, or cannot be written.

        Examples
        --------
        >>> kernels = [tilerestore.psf_model(f"gaussian:{sigma}") for sigma in (1, 1.5, 2)]
        >>> tilerestore.PSFGrid(kernels, y=[0, 500, 1000]).save("grid.tif")
        >>> tilerestore.open("grid.tif").shape
        (3, 17, 17)
        """
        with spelled_as(KEYWORDS, path, *map(str, self._inputs)):
            destinations.check_psf_file(locate(path), self._inputs, overwrite)
            save_field(self, locate(path))

    def __repr__(self) -> str:
        return f"<PSFGrid {self.description!r}, kernels {self.kernels.shape}>"

    def __str__(self) -> str:
        lines = [*map(printable, self._findings or [self.description])]
        lines += _table("across", across(self.widths), self.voxel[-1])
        if self.kernel.ndim == 3:
            lines += _table("along z", self.widths[..., 0], self.voxel[0])
        return "\n".join(lines)


def _table(direction: str, widths: Floats, step: float | None) -> list[str]:
    unit = f" of {format_length(step, 3)}" if step else ""
    rows = widths.reshape(-1, widths.shape[-1])
    return [
        f"FWHM {direction} at each node, in pixels{unit}:",
        *("".join(f"{width:7.2f}" for width in row) for row in rows),
    ]


def _flattened(kernels: Any, counts: tuple[int, ...], axes: str) -> list[Any]:
    level = [kernels]
    for count, axis in zip(counts, axes, strict=True):
        for item in level:
            is_array = getattr(item, "ndim", 0) > 0
            if (found := len(item) if is_array or isinstance(item, list | tuple) else 0) != count:
                raise InputError(
                    f"{axis} has {count} positions, but the kernels have {found} along it. Give"
                    f" {math.prod(counts)} kernels, nested by {', then '.join(axes)}."
                )
        level = [kernel for item in level for kernel in item]
    return level


def _kernel(psf: Any, index: tuple[int, ...]) -> Floats:
    values = psf.kernel if isinstance(psf, Psf) else psf
    return standardise(as_values(values, f"kernels{list(index)}"))
