"""Nodes in an image, and linear interpolation between them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape, Window, shape_of

SEAM = 8
"""Pixels on either side of a field's edge over which it fades into the next field."""
MOST_STEPS = 16
"""Into which `finer` divides the distance between two nodes."""


@dataclass(frozen=True)
class Lattice(Stored):
    """Beyond the outermost nodes, and up to the edge of a repeating field, values stay constant."""

    nodes: tuple[tuple[float, ...], ...]
    """Rising pixel positions along each axis. With one node, nothing changes along it."""
    periods: tuple[int | None, ...]
    """After how many pixels the nodes repeat along each axis, if they do."""

    @classmethod
    def centred(cls, counts: Shape, shape: Shape, periods: Sequence[int | None]) -> "Lattice":
        """A node in the middle of each of so many equal cells of the image, or of its field."""
        axes = zip(counts, shape, periods, strict=True)
        nodes = ((np.arange(n) + 0.5) * (period or size) / n - 0.5 for n, size, period in axes)
        return cls(tuple(tuple(along.tolist()) for along in nodes), tuple(periods))

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.nodes))

    def weights(self, axis: int, positions: Array) -> Array:
        """For each position (rows), the weight of each node along an axis. Rows sum to one."""
        nodes, period = self.nodes[axis], self.periods[axis]
        if period is None:
            return _hats(nodes, positions)
        first, last = SEAM - 0.5, period - SEAM - 0.5
        inside = (positions + 0.5) % period - 0.5
        held = np.clip(inside, first, last)
        beyond = (np.abs(inside - held) / (2 * SEAM))[:, None]
        return (1 - beyond) * _hats(nodes, held) + beyond * _hats(nodes, first + last - held)

    def interpolate(self, values: Array, positions: Sequence[Sequence[float] | Array]) -> Array:
        """Values at the nodes, with any further axes, on the product of some positions."""
        matrices = [self.weights(a, np.asarray(p, float)) for a, p in enumerate(positions)]
        return along_axes(values, matrices)

    def finer(self, most: int, rim: float) -> "Lattice":
        """With nodes put between these, up to about `most` in all.

        In a repeating field the outermost lie `rim` pixels from its edges, and the next twice that.
        """
        steps = MOST_STEPS
        while steps > 1 and math.prod((n - 1) * steps + 1 for n in self.shape) > most:
            steps -= 1
        finer = []
        for nodes, period in zip(self.nodes, self.periods, strict=True):
            ranks = np.arange((len(nodes) - 1) * steps + 1) / steps
            places = np.interp(ranks, np.arange(len(nodes)), nodes)
            if period is not None and len(nodes) > 1:
                gap = min(rim, period / 8)
                inner = np.clip(places, 2 * gap, period - 1 - 2 * gap)
                places = np.unique([gap, *inner, period - 1 - gap])
            finer.append(tuple(places.tolist()))
        return Lattice(tuple(finer), self.periods)

    def on_pixels(self, ratios: Sequence[float]) -> "Lattice":
        """The same places, on pixels that are `ratios` times as large."""
        axes = list(zip(self.nodes, self.periods, ratios, strict=True))
        nodes = (tuple((at + 0.5) / ratio - 0.5 for at in along) for along, _, ratio in axes)
        return Lattice(tuple(nodes), tuple(step and round(step / ratio) for _, step, ratio in axes))

    def cells(self, shape: Shape) -> dict[Shape, Window]:
        """The pixels that are nearest to each node, in an image or in its first field."""
        spans = []
        for nodes, period, size in zip(self.nodes, self.periods, shape, strict=True):
            end, middles = min(period or size, size), np.add(nodes[1:], nodes[:-1]) / 2
            edges = [0, *np.clip(np.ceil(middles), 0, end).astype(int).tolist(), end]
            spans.append([slice(*ends) for ends in itertools.pairwise(edges)])
        return dict(zip(np.ndindex(self.shape), itertools.product(*spans), strict=True))

    def areas(self, shape: Shape) -> Array:
        """How many pixels each cell has."""
        counts = [math.prod(shape_of(cell)) for cell in self.cells(shape).values()]
        return np.array(counts, float).reshape(self.shape)

    def moved(self, offsets: Shape) -> "Lattice":
        pairs = zip(self.nodes, offsets, strict=True)
        return Lattice(tuple(tuple(at + by for at in along) for along, by in pairs), self.periods)


def along_axes(values: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each of the first axes by its matrix. The last goes first: the result is C-order."""
    for axis, matrix in reversed(list(enumerate(matrices))):
        values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


def _hats(nodes: Sequence[float], positions: Array) -> Array:
    ranks = np.arange(len(nodes))
    return np.maximum(1 - np.abs(np.interp(positions, nodes, ranks)[:, None] - ranks), 0)
