"""Blur by a PSF that is a small core and a wide, smooth skirt, as a widefield microscope's is.

The core is applied at full resolution. The skirt is applied on a grid that is `COARSE` times
coarser in y and x, to which cubic B-splines carry the light. The scene beyond the core's reach is
seen only through the skirt, so it exists only on that grid.
"""

import numpy as np
from numpy.typing import DTypeLike

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window
from tilerestore.operators.slab_blur import SlabBlur

COARSE = 4
SPLINE_REACH = 2
"""In coarse pixels."""
TAPER = 0.6
"""The outer share of the core's radius in y and x, over which it hands over to the skirt."""
CORES = ((8, 12, 12), (12, 16, 16), (16, 24, 24), (24, 32, 32), (40, 48, 48), (64, 64, 64))
"""The radii that are tried."""
LOST_DETAIL = 0.03
"""The share of a PSF's sum of squares that may be too fine for the skirt, and outside the core."""


def splines(positions: Array, nodes: Array) -> Array:
    """The weight of each node at each position, as a matrix. The weights at a position sum to 1."""
    distance = np.abs(positions[:, None] / COARSE - nodes)
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def _centred(radius: int) -> Array:
    return np.arange(-radius, radius + 1)


def _projection(length: int) -> tuple[Array, Array]:
    """Along one axis: from a kernel to the nearest coarse one, and back to what that stands for."""
    radius = length // 2
    nodes = _centred(-(-radius // COARSE) + SPLINE_REACH)
    positions = _centred(COARSE * (nodes[-1] + 2 * SPLINE_REACH))
    basis, spline = splines(positions, nodes), splines(_centred(2 * COARSE), np.zeros(1))[:, 0]
    # Light passes through a spline on its way to the grid, and through another on its way back.
    twice = np.apply_along_axis(np.convolve, 0, basis, spline, "same")[abs(positions) <= radius]
    inverse = np.linalg.inv(basis.T @ basis)
    return inverse @ inverse @ twice.T, twice / COARSE


def core_radii(psf: Array) -> Shape | None:
    """The smallest core beyond which the PSF is smooth, if that is well narrower than the PSF."""
    (rows, rows_back), (columns, columns_back) = map(_projection, psf.shape[1:])
    detail = rows_back @ (rows @ psf @ columns.T) @ columns_back.T
    detail -= psf
    np.square(detail, out=detail)
    needed = detail.sum() - LOST_DETAIL * np.vdot(psf, psf)
    for depth, *across in CORES:
        radii = (min(depth, len(psf) // 2), *across)
        if 3 * max(across) < min(psf.shape[1:]) and detail[_window(psf, radii)].sum() >= needed:
            return radii
    return None


def split(psf: Array, radii: Shape) -> tuple[Array, Array]:
    """The core of these radii, and the skirt on the coarse grid."""
    z, y, x = window = _window(psf, radii)
    (rows, rows_back), (columns, columns_back) = map(_projection, psf.shape[1:])
    tapered = psf[window] * np.outer(*map(_taper, radii[1:]))
    skirt = rows @ psf @ columns.T
    skirt[z] -= rows[:, y] @ tapered @ columns[:, x].T
    return psf[window] - rows_back[y] @ skirt[z] @ columns_back[x].T, skirt


def within_reach(skirt: Array, core: Shape, shape: Shape) -> Array:
    """The part of a skirt that carries light between pixels of this shape, or lies in the core."""
    spans = [max(n - 1, width // 2) for n, width in zip(shape, core, strict=True)]
    radii = (spans[0], *(span // COARSE + 2 * SPLINE_REACH for span in spans[1:]))
    return skirt[_window(skirt, tuple(map(min, radii, (n // 2 for n in skirt.shape))))]


def _window(psf: Array, radii: Shape) -> Window:
    return tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(psf.shape, radii, strict=True))


def _taper(radius: int) -> Array:
    inward = 1 - abs(_centred(radius)) / (radius + 1)
    return np.sin(np.pi / 2 * np.minimum(inward / TAPER, 1)) ** 2


class _Grid:
    """Carries the planes of one array to the coarse grid and back."""

    def __init__(self, positions: list[Array], nodes: list[Array], dtype: DTypeLike) -> None:
        from scipy import sparse

        pairs = zip(positions, nodes, strict=True)
        self._rows, self._columns = (sparse.csr_array(splines(*p).astype(dtype)) for p in pairs)
        self._to_rows, self._to_columns = self._rows.T.tocsr(), self._columns.T.tocsr()

    def gather(self, plane: Array) -> Array:
        return (self._to_columns @ (self._to_rows @ plane).T).T

    def spread(self, coarse: Array) -> Array:
        return self._rows @ (self._columns @ coarse.T).T


class SplitBlur(SlabBlur):
    """`SlabBlur` by the core, plus the skirt's blur of the scene and of its `surround`.

    `surround` is the brightness on the coarse grid, and counts only where the scene itself ends.
    `convolve` reads it, and the adjoint leaves the back projection on that grid in `coarse`.
    """

    def __init__(self, core: Array, skirt: Array, shape: Shape, dtype: DTypeLike) -> None:
        super().__init__(core, shape, dtype)
        self._skirt = SlabBlur(skirt, coarse_shape(shape), dtype)
        self._first = (len(skirt) - len(core)) // 2

        def grid(fine: Shape, coarse: Shape) -> _Grid:
            positions = [np.arange(n) - (n - m) // 2 for n, m in zip(fine, shape, strict=True)]
            spans = zip(coarse, self._skirt.shape, strict=True)
            nodes = [np.arange(n) - (n - m) // 2 - 1 for n, m in spans]
            return _Grid(positions[1:], nodes[1:], dtype)

        self._pixel_grid = grid(shape, self._skirt.shape)
        self._scene_grid = grid(self.scene_shape, self._skirt.scene_shape)
        self._covered = self._scene_grid.gather(np.ones(self.scene_shape[1:], dtype))
        self._haze = np.empty(self._skirt.shape, dtype)
        self.coarse = np.empty(self._skirt.scene_shape, dtype)
        self.surround = np.zeros_like(self.coarse)

    def _coarse_of(self, shape: Shape) -> tuple[_Grid, Array]:
        if shape[-2:] == self.shape[1:]:
            return self._pixel_grid, self._haze
        return self._scene_grid, self.coarse[self._first : self._first + self.scene_shape[0]]

    def put(self, slab: slice, values: Array) -> None:
        super().put(slab, values)
        grid, coarse = self._coarse_of(values.shape)
        for plane, gathered in zip(values, coarse[slab], strict=True):
            gathered[...] = grid.gather(plane)

    def take(self, slab: slice, shape: Shape, out: Array | None = None) -> Array:
        values = super().take(slab, shape, out)
        grid, coarse = self._coarse_of(shape)
        for plane, gathered in zip(values, coarse[slab], strict=True):
            plane += grid.spread(gathered)
        return values

    def convolve(self, *, adjoint: bool) -> None:
        super().convolve(adjoint=adjoint)
        if adjoint:
            self._skirt.apply(self._haze, adjoint=True, out=self.coarse)
            return
        for z, (light, surround) in enumerate(zip(self.coarse, self.surround, strict=True)):
            if 0 <= z - self._first < self.scene_shape[0]:
                light += (COARSE**2 - self._covered) * surround
            else:
                np.multiply(surround, COARSE**2, out=light)
        self._skirt.apply(self.coarse, adjoint=False, out=self._haze)


def coarse_shape(shape: Shape) -> Shape:
    """The nodes whose splines reach these pixels. The first lies one step before pixel 0."""
    return (shape[0], *((n - 1) // COARSE + 2 * SPLINE_REACH for n in shape[1:]))
