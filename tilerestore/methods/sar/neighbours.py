"""Neighbour sets: the six of Chellappa's Table 1, in its order, or the user's own."""

from collections.abc import Sequence

from tilerestore.errors import InputError, unknown

Offsets = tuple[tuple[int, ...], ...]

_CROSS = ((-1, 0), (1, 0), (0, -1), (0, 1))
_DIAGONAL, _ANTIDIAGONAL = ((-1, -1), (1, 1)), ((-1, 1), (1, -1))
NEIGHBOURS: dict[str, Offsets] = {
    "causal": ((-1, 0), (0, -1), (-1, -1)),
    "semicausal": ((-1, 0), (1, 0), (0, -1)),
    "cross": _CROSS,
    "diagonal": _CROSS + _DIAGONAL,
    "antidiagonal": _CROSS + _ANTIDIAGONAL,
    "square": _CROSS + _DIAGONAL + _ANTIDIAGONAL,
}
MOST_NEIGHBOURS = 48  # a 7 x 7 square


def offsets_of(neighbours: str | Sequence[Sequence[int]], ndim: int) -> Offsets:
    """In a volume a named set gains the voxel above and, unless it is causal, the one below."""
    if not isinstance(neighbours, str):
        return _checked(tuple(tuple(int(n) for n in offset) for offset in neighbours), ndim)
    if neighbours not in NEIGHBOURS:
        raise unknown("neighbour set", neighbours, NEIGHBOURS)
    if ndim == 2:
        return NEIGHBOURS[neighbours]
    axial = ((-1, 0, 0),) if neighbours == "causal" else ((-1, 0, 0), (1, 0, 0))
    return tuple((0, *offset) for offset in NEIGHBOURS[neighbours]) + axial


def _checked(offsets: Offsets, ndim: int) -> Offsets:
    if not 1 <= len(offsets) <= MOST_NEIGHBOURS:
        raise InputError(f"{len(offsets)} neighbours were given. Give 1 to {MOST_NEIGHBOURS}.")
    for offset in offsets:
        if len(offset) != ndim:
            axes = ", ".join("zyx"[-ndim:])
            raise InputError(f"The neighbour {offset} does not suit a {ndim}-D PSF. Give ({axes}).")
        if not any(offset):
            raise InputError(f"A pixel is not its own neighbour. Leave out {offset}.")
        if offsets.count(offset) > 1:
            raise InputError(f"The neighbour {offset} is given twice. Give it once.")
    return offsets
