"""A PSF for each cell of a picture of beads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from tilerestore.calibration.beads import BeadPsf, psf_from_beads
from tilerestore.calibration.survey import Picture
from tilerestore.core.windows import Window, clip, grow, shape_of, whole
from tilerestore.errors import InputError
from tilerestore.psf.lattice import Lattice

FEWEST_BEADS = 3
"""With fewer, a clump cannot be told from a wide PSF."""


class CellPsf(NamedTuple):
    psf: BeadPsf
    borrows: bool
    """Whether the cell had too few beads of its own."""


def psfs_from_beads(
    picture: Picture, lattice: Lattice, size: Sequence[int] | None
) -> list[CellPsf]:
    """For each node, in C order."""
    everywhere = psf_from_beads(picture, size)
    cells = lattice.cells(picture.shape).values()
    return [_in_cell(picture, cell, size) or CellPsf(everywhere, True) for cell in cells]


def _in_cell(picture: Picture, cell: Window, size: Sequence[int] | None) -> CellPsf | None:
    """The cell grows until it holds enough beads. None if only the whole picture does."""
    area = cell
    while area != whole(picture.shape):
        try:
            found = psf_from_beads(replace(picture, area=area), size)
        except InputError:
            found = None
        if found and found.used >= FEWEST_BEADS:
            return CellPsf(found, area != cell)
        area = clip(grow(area, [n // 4 + 1 for n in shape_of(area)]), picture.shape)
    return None
