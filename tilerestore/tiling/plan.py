"""Choosing the tile, and with it the memory, before any tile is read."""

import itertools
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import working_dtype
from tilerestore.core.units import shape_text, size_text
from tilerestore.core.windows import Shape
from tilerestore.errors import InputError, warn
from tilerestore.formats.base import Source
from tilerestore.formats.common.validity import alpha_channels
from tilerestore.runtime.memory import MIB, PROCESS_MEMORY
from tilerestore.tiling.grid import Grid
from tilerestore.tiling.model import Model
from tilerestore.tiling.planes import may_have_holes
from tilerestore.tiling.steps import Steps

COMFORTABLE_TASK = 176 * MIB
"""Larger tasks are penalised. Two of this size and the process stay under 512 MiB."""
TASK_OVERHEAD = 2**17
"""The fixed cost of a task, as the pixels that could be filtered in that time."""
SIDES = (2048, 1024, 512, 256, 128, 64, 32)
DEPTHS = (512, 256, 128, 64, 32, 16, 8)
FEATHER = (4, 16, 16)
"""How far each tile reaches into its neighbours when they are blended, in z, y and x."""
SLOW_PLAN = 3
MOST_TILES = 50_000_000


@dataclass(frozen=True)
class Plan:
    tile: Shape
    """The t-c-z-y-x shape of a tile, without its overlap."""
    overlap: Shape
    """What a task restores beyond that, to be blended. All 0 where tiles are cropped."""
    task_memory: int

    @property
    def blend(self) -> str:
        return "feather" if any(self.overlap) else "crop"

    def workers_within(self, budget: int, wanted: int) -> int:
        return max(min(wanted, (budget - PROCESS_MEMORY) // self.task_memory), 0)

    def peak_memory(self, workers: int) -> int:
        return PROCESS_MEMORY + workers * self.task_memory

    def check(self, budget: int) -> None:
        if not self.workers_within(budget, 1):
            raise InputError(
                f"The unfinished job needs {size_text(self.peak_memory(1))}, over the memory budget"
                f" of {size_text(budget)}. Raise --memory."
            )


@dataclass(frozen=True)
class Planner:
    """Plans never depend on the workers or the region, so neither can change a pixel."""

    source: Source
    model: Model
    output_dtype: np.dtype[Any]
    steps: Steps
    blend: str | None = None

    def plan(self, budget: int, tile: Shape | None = None) -> Plan:
        plans = [self._with_tile(shape) for shape in self._tiles(tile)]
        affordable = [plan for plan in plans if plan.workers_within(budget, 1)]
        if not affordable:
            raise self._over_budget(min(plans, key=lambda p: p.task_memory), budget, tile)
        best = min(affordable, key=lambda plan: self._cost(plan, budget))
        if (count := len(Grid(self.source.info.shape, best.tile))) > MOST_TILES:
            raise InputError(
                f"The plan has {count:,} tiles, and the limit is {MOST_TILES:,}. Use a larger"
                " --tile or --memory."
            )
        roomy = min(plans, key=lambda plan: self._cost(plan, sys.maxsize))
        if (slower := self._work(best) / self._work(roomy)) >= SLOW_PLAN:
            warn(
                f"The memory budget forces small tiles. Their margins make about {slower:.0f} times"
                f" the work. --memory {math.ceil(roomy.peak_memory(2) / MIB)}MiB avoids that."
            )
        return best

    def _tiles(self, asked: Shape | None) -> list[Shape]:
        info, ndim = self.source.info, self.model.ndim
        channels, planes = info.shape[1:3]
        # What is stored together is restored together, so that it is decoded once.
        interleaved = self.source.block[1] > 1 or info.axes.endswith("c") or alpha_channels(info)
        group = channels if interleaved else 1
        if asked and len(asked) not in (1, ndim):
            raise InputError(f"--tile has {len(asked)} sides for a {ndim}-D PSF. Give 1 or {ndim}.")
        sides = [(asked * 3)[-2:]] if asked else [(side, side) for side in SIDES]
        if ndim == 2:
            depths = [depth for depth in (16, 8, 4, 2, 1) if depth <= self.source.block[2]]
        else:
            depths = [asked[0]] if asked else [planes, *(d for d in DEPTHS if d < planes)]
        return [(1, group, min(z, planes), *yx) for z, yx in itertools.product(depths, sides)]

    def _with_tile(self, tile: Shape) -> Plan:
        overlap = [0] * 5
        if self.blend == "feather" or (self.blend is None and not self.model.finite_reach):
            for axis in range(-self.model.ndim, 0):
                if tile[axis] < self.source.info.shape[axis]:
                    overlap[axis] = min(FEATHER[axis], tile[axis] // 4)
        return Plan(tile, tuple(overlap), self._task_memory(tile, tuple(overlap)))

    def _extent(self, tile: Shape, overlap: Shape, halo: Shape) -> Shape:
        margins = zip(
            tile, overlap, (0,) * (5 - len(halo)) + halo, self.source.info.shape, strict=True
        )
        return tuple(min(n + 2 * (o + h), size) for n, o, h, size in margins)

    def _task_memory(self, tile: Shape, overlap: Shape) -> int:
        info, ndim = self.source.info, self.model.ndim
        work = working_dtype(info.dtype).itemsize
        kept = self._extent(tile, overlap, (self.steps.halo,) * ndim)
        read = self._extent(kept, (0,) * 5, self.model.halo)
        plane = math.prod(read[-ndim:])
        held = math.prod(read) * (info.dtype.itemsize + info.has_mask)
        held += math.prod(kept) * self.output_dtype.itemsize
        held += 4 * plane * may_have_holes(info)
        restoring = max(
            r.memory(kept[-ndim:], info.shape[-ndim:], work) for r in self.model.restorers
        )
        restoring += 6 * work * plane * bool(list(self.steps))
        decoding = 2 * math.prod(self.source.block) * info.dtype.itemsize
        storing = 2 * math.prod(kept) * self.output_dtype.itemsize + 2 * work * plane
        return held + decoding + max(restoring, storing)

    def _work(self, plan: Plan) -> float:
        """The pixels that all tasks together restore, halos included."""
        shape = self.source.info.shape
        margins = (0,) * (5 - self.model.ndim) + tuple(2 * h for h in self.model.halo)
        axes = zip(shape, Grid(shape, plan.tile).spans, margins, plan.overlap, strict=True)
        return math.prod(n + (len(span) - 1) * (m + 2 * o) + m / 2 for n, span, m, o in axes)

    def _cost(self, plan: Plan, budget: int) -> float:
        """The plan's relative running time, with a penalty for using much memory."""
        tasks = len(Grid(self.source.info.shape, plan.tile))
        work = self._work(plan) + tasks * TASK_OVERHEAD
        if self.model.ndim == 2:
            # Planes stored in one chunk are decoded by each task that needs one.
            work *= 1 + 0.1 * (self.source.block[2] / plan.tile[2] - 1)
        memory = max(1, plan.task_memory / COMFORTABLE_TASK)
        if self.model.ndim == 3 and not self.model.finite_reach:
            # Halos multiply an iteration's time on a volume, and one tile can use several cores.
            return work * memory**0.05 * (1 + 0.1 / tasks)
        return work * memory**0.3 * (1 + 1 / tasks) * 2 / plan.workers_within(budget, 2)

    def _over_budget(self, plan: Plan, budget: int, asked: Shape | None) -> InputError:
        need = plan.peak_memory(1)
        remedy = f"Raise --memory to {math.ceil(need / MIB)}MiB or more"
        if asked:
            smaller = (self._with_tile(tile) for tile in self._tiles(None))
            fitting = [p.tile[-1] for p in smaller if p.workers_within(budget, 1)]
            remedy += ", or leave --tile out" if fitting else ""
        return InputError(
            f"A tile of {shape_text(plan.tile[-self.model.ndim :])} with a halo of"
            f" {shape_text(self.model.halo)} needs about {size_text(need)} in all, over the"
            f" memory budget of {size_text(budget)}. {remedy}."
        )
