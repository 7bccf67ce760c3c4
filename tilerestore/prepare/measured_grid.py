"""`--psf-grid`: a grid of PSFs from the image that is to be restored."""

import math
from collections.abc import Sequence

import numpy as np

from tilerestore.calibration.blind import Estimate
from tilerestore.calibration.drift import Drift
from tilerestore.calibration.gauge import likely_shapes, read_widths
from tilerestore.core.psf_words import short_spec
from tilerestore.core.units import shape_text
from tilerestore.core.windows import Shape
from tilerestore.prepare.regions import Regions
from tilerestore.prepare.request import AUTO, Request
from tilerestore.psf.field import field_of
from tilerestore.psf.lattice import Lattice

CELL_PIXELS = {2: 2**17, 3: 2**19}
"""The most that is sampled of a cell, however large it is."""
LEAST_CELL = {2: (128, 128), 3: (32, 128, 128)}
"""Of an automatic grid. A smaller cell shows its scene more than its blur."""
MOST_CELLS = {2: (36, 256), 3: (12, 48)}
"""Of an automatic grid: for a small image, and for any."""
PIXELS_PER_CELL = 2**23
"""Between those, an image may have a cell for so many pixels. Measuring then adds little time."""


def measure_grid(
    regions: Regions, request: Request, whole: Estimate, *, is_glance: bool = False
) -> Estimate:
    """`whole` is the one PSF of the channel's sample, which is kept if nothing changes."""
    shape, asked = regions.whole.shape, request.options["psf_grid"]
    ndim = len(shape)
    periods = [step or None for step in (0, *request.options.get("psf_period", (0, 0)))][-ndim:]
    few, many = MOST_CELLS[ndim]
    most = few if is_glance else min(max(math.prod(shape) / PIXELS_PER_CELL, few), many)
    counts = _automatic_counts(shape, periods, most) if asked == AUTO else (1, *asked)[-ndim:]
    lattice = Lattice.centred(counts, shape, periods)
    boxes, side = lattice.cells(shape), regions.side(lattice, whole.psf.kernel.shape)
    shapes = likely_shapes(whole.psf, regions.whole, is_given=not request.is_blind)
    cells = (regions.sample([box], lattice, side, CELL_PIXELS[ndim]) for box in boxes.values())
    readings = [read_widths(cell, shapes) for cell in cells] if shapes else []
    if (measured := sum(math.isfinite(reading.errors[-1]) for reading in readings)) < 2:
        return _with_remark(whole, "Too few of its parts show their blur, so one PSF is used.")
    drift = Drift.of(lattice, readings)
    if asked == AUTO and not drift.is_real:
        return _with_remark(whole, "The blur is about the same everywhere, so one PSF is used.")
    nodes = drift.coarsest() if asked == AUTO else lattice
    how = "estimated" if request.is_blind else f"refined from {short_spec(request.psf)}"
    name = f"grid of {shape_text(nodes.shape[nodes.shape[0] == 1 and ndim == 3 :])}, {how}"
    remark = f"The blur was measured in {measured} of {len(boxes)} cells."
    if measured < len(boxes):
        remark += " The others have too little structure, and follow their neighbours."
    return Estimate(field_of(drift.kernels(nodes, shapes), nodes, name), remark, whole.uncertainty)


def _automatic_counts(shape: Shape, periods: Sequence[int | None], most: float) -> Shape:
    """Cells that are about as long along each axis, in units of the least cell."""
    ndim = len(shape)
    axes = zip(shape, periods, LEAST_CELL[ndim], strict=True)
    room = np.array([min(period or size, size) / least for size, period, least in axes])
    counts = np.ones(ndim, int)
    while True:
        axis = np.argmax(room / counts * (counts + 1 <= room))
        if counts[axis] + 1 > room[axis] or counts.prod() * (1 + 1 / counts[axis]) > most + 0.5:
            return tuple(counts.tolist())
        counts[axis] += 1


def _with_remark(blur: Estimate, remark: str) -> Estimate:
    return blur._replace(remark=f"{blur.remark} {remark}".strip())
