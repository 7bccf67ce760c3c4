"""`--psf-grid`: a grid of PSFs from the image that is to be restored."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from tilerestore.calibration.blind import Estimate
from tilerestore.calibration.drift import Anchor, Drift, WidthGauge, kernels_between
from tilerestore.core.planes import Sample
from tilerestore.core.psf_words import short_spec
from tilerestore.core.units import shape_text
from tilerestore.core.windows import Shape
from tilerestore.errors import collect_warnings
from tilerestore.prepare.regions import Regions
from tilerestore.prepare.request import AUTO, Request
from tilerestore.psf.field import field_of
from tilerestore.psf.lattice import Lattice

CELL_PIXELS = {2: 2**17, 3: 2**19}
POOL_PIXELS = {2: 2**19, 3: 2**20}
"""The most that is sampled of a cell and of a pool, however large they are."""
LEAST_CELL = {2: (128, 128), 3: (32, 128, 128)}
"""Of an automatic grid. A smaller cell shows its scene more than its blur."""
MOST_CELLS = {2: (36, 256), 3: (12, 48)}
"""Of an automatic grid: for a small image, and for any."""
PIXELS_PER_CELL = 2**23
"""Between those, an image may have a cell for so many pixels. Measuring then adds little time."""


def measure_grid(
    regions: Regions, request: Request, find: Callable[[Sample], Estimate]
) -> Estimate:
    """`find` gives the one PSF of a sample. That of the whole is kept if nothing changes."""
    whole, shape, asked = find(regions.whole), regions.whole.shape, request.options["psf_grid"]
    ndim = len(shape)
    periods = (None, *request.options.get("psf_period", (None, None)))[-ndim:]
    counts = _automatic_counts(shape, periods) if asked == AUTO else (1, *asked)[-ndim:]
    lattice = Lattice.centred(counts, shape, periods)
    boxes, side = regions.boxes(lattice), regions.side(lattice, whole.psf.kernel.shape)
    gauge = WidthGauge(whole.psf)
    cells = (regions.sample([box], lattice, side, CELL_PIXELS[ndim]) for box in boxes.values())
    drift = Drift.of(lattice, list(map(gauge.read, cells)))
    if (measured := int(drift.is_measured.sum())) < 2:
        return _with_remark(whole, "Too few of its parts show their blur, so one PSF is used.")
    if asked == AUTO and not drift.is_real:
        return _with_remark(whole, "The blur is about the same everywhere, so one PSF is used.")
    anchors, errors = [], [whole.uncertainty]
    for pool in drift.pools():
        sample = regions.sample([boxes[node] for node in pool], lattice, side, POOL_PIXELS[ndim])
        with collect_warnings():
            found = find(sample or regions.whole)
        reading, own = gauge.read(sample), np.array([drift.factors[node] for node in pool])
        anchors.append(Anchor(found.psf, np.where(reading.errors < 1, reading.factors, own.max(0))))
        errors.append(found.uncertainty)
    nodes = drift.coarsest() if asked == AUTO else lattice
    factors = lattice.interpolate(drift.factors, nodes.nodes).reshape(-1, ndim - 1)
    how = "estimated" if request.is_blind else f"refined from {short_spec(request.psf)}"
    name = f"grid of {shape_text(nodes.shape[nodes.shape[0] == 1 and ndim == 3 :])}, {how}"
    remark = f"The blur was measured in {measured} of {len(boxes)} cells."
    if measured < len(boxes):
        remark += " The others have too little structure, and follow their neighbours."
    uncertainty = max(filter(None, errors), default=None)
    return Estimate(field_of(kernels_between(anchors, factors), nodes, name), remark, uncertainty)


def _automatic_counts(shape: Shape, periods: Sequence[int | None]) -> Shape:
    """Cells that are about as long along each axis, in units of the least cell."""
    ndim = len(shape)
    axes = zip(shape, periods, LEAST_CELL[ndim], strict=True)
    room = np.array([min(period or size, size) / least for size, period, least in axes])
    most = np.clip(math.prod(shape) / PIXELS_PER_CELL, *MOST_CELLS[ndim])
    counts = np.ones(ndim, int)
    while True:
        axis = np.argmax(room / counts * (counts + 1 <= room))
        if counts[axis] + 1 > room[axis] or counts.prod() * (1 + 1 / counts[axis]) > most + 0.5:
            return tuple(counts.tolist())
        counts[axis] += 1


def _with_remark(blur: Estimate, remark: str) -> Estimate:
    return blur._replace(remark=f"{blur.remark} {remark}".strip())
