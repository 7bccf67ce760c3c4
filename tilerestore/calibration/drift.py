"""How the blur changes across an image, from a reading in each of its cells.

Cells of about the same width agree on one shape of blur. Their widths are then smoothed, so that a
cell with little structure follows its neighbours.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tilerestore.calibration.gauge import BlurShape, Reading
from tilerestore.calibration.kriging import krige
from tilerestore.core.planes import Array
from tilerestore.psf.lattice import Lattice

SCATTER = {2: 0.035, 3: 0.07}
"""Of the logarithm of a width, between the cells of one scene under one blur."""
ALIKE = 0.2
"""Cells that differ by about this much in that logarithm have a say in each other's shape."""
OWN_SHAPE = 0.005
"""By how much another shape than the commonest must lower the misfit, in cells of one width."""
REAL_CHANGE, CHANGE_EVIDENCE = 0.2, 5.0
"""The span, and the log likelihood, from which a change is more than scenes can feign."""
COARSENING = 0.03
"""By how much fewer nodes may miss the logarithm of a width."""


class Drift(NamedTuple):
    lattice: Lattice
    widths: Array
    """By node, and then as in a `Reading`."""
    shapes: Array
    """The number of each node's shape."""
    is_measured: Array
    is_real: bool

    @classmethod
    def of(cls, lattice: Lattice, readings: Sequence[Reading]) -> "Drift":
        """From a reading at each node, in C order. The last width must be known at some."""
        widths, misfits, errors = map(np.array, zip(*readings, strict=True))
        is_measured = np.isfinite(errors[:, -1])
        shapes = _agreed_shapes(widths[:, 0, -1], misfits, is_measured)
        widths = widths[np.arange(len(shapes)), shapes]
        scatter, is_real = SCATTER[len(lattice.shape)], False
        for axis, own in enumerate(np.hypot(errors, scatter).T):
            if not (known := np.isfinite(own)).any():
                widths[:, axis] = -1  # As narrow as can be.
                continue
            mean, error, evidence = krige(widths[:, axis], own, lattice.shape)
            is_real |= evidence > CHANGE_EVIDENCE and np.ptp(mean[known]) > REAL_CHANGE
            # Doubt makes a node narrower, and none is much wider than its own cell shows.
            doubt = np.maximum(error - scatter, 0)
            widths[:, axis] = np.minimum(mean - doubt, widths[:, axis] + own)
        return cls(lattice, widths, shapes, is_measured, bool(is_real))

    def kernels(self, lattice: Lattice, shapes: Sequence[BlurShape]) -> list[Array]:
        """At the nodes of a lattice. Each has the shape of the measured cell nearest in width."""
        measured, numbers = self.widths[self.is_measured, -1], self.shapes[self.is_measured]
        rows = _moved(self.widths, self.lattice, lattice)
        return [shapes[numbers[np.abs(measured - row[-1]).argmin()]].kernel(row) for row in rows]

    def coarsest(self) -> Lattice:
        """The fewest evenly spaced nodes that still describe the widths."""
        own = self.lattice
        counts = itertools.product(*(range(1, n + 1) for n in own.shape))
        for shape in sorted(counts, key=math.prod):
            spans = zip(own.nodes, shape, strict=True)
            nodes = (np.linspace(at[0], at[-1], n) if n > 1 else [np.mean(at)] for at, n in spans)
            lattice = Lattice(tuple(tuple(map(float, along)) for along in nodes), own.periods)
            again = _moved(_moved(self.widths, own, lattice), lattice, own)
            # Where nothing was measured, it is enough not to be too wide.
            excess = again - self.widths
            if max(np.abs(excess[self.is_measured]).max(), excess.max() / 3) <= COARSENING:
                return lattice
        return own


def _moved(rows: Array, source: Lattice, target: Lattice) -> Array:
    moved = source.interpolate(rows.reshape(*source.shape, -1), target.nodes)
    return moved.reshape(-1, rows.shape[-1])


def _agreed_shapes(widths: Array, misfits: Array, is_measured: Array) -> Array:
    says = np.exp(-(((widths[:, None] - widths) / ALIKE) ** 2) / 2) * is_measured
    means = says @ misfits / np.maximum(says.sum(1, keepdims=True), 1e-30)
    means[:, misfits[is_measured].sum(0).argmin()] -= OWN_SHAPE
    return means.argmin(1)
