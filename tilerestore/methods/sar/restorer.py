"""Invert the blur lightly everywhere, then filter each block for what it holds."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tilerestore.core.planes import Array, ArrayPlane, Plane
from tilerestore.core.restorer import Restorer
from tilerestore.core.stored import Stored
from tilerestore.core.windows import Shape, Window, grow, shape_of, whole, within
from tilerestore.estimation.noise import Noise
from tilerestore.methods.linear.restorer import Linear
from tilerestore.methods.sar import rows
from tilerestore.methods.sar.blocks import BlockGrid
from tilerestore.methods.sar.mixture import SpectrumMixture
from tilerestore.methods.sar.noise_map import NoiseMap, map_memory
from tilerestore.methods.sar.overlap import BlockModel, filter_blocks, filter_memory
from tilerestore.operators.compiled import native


@dataclass(frozen=True, eq=False)
class LightInverse(Stored):
    """The first step, which is linear and leaves much noise in the blocks of `grid`."""

    linear: Linear
    grid: BlockGrid
    probe: Array | None = None
    """Measures each block's noise, if the noise model does not describe it."""

    @property
    def noise(self) -> Noise:
        return self.linear.response.scene.noise

    @cached_property
    def noise_map(self) -> NoiseMap:
        return NoiseMap(self.noise, self.linear.filter.kernel, self.grid, self.probe)

    def read(self, plane: Plane, cells: Window) -> Array:
        """The blurred pixels of whole cells, and the kernel's reach around them."""
        return self.linear.border.read(plane, grow(cells, self.linear.reach))

    def apply(self, padded: Array) -> tuple[Array, Array]:
        """The cells' pixels, and the relative variance of the block that starts at each cell."""
        cells = grow(whole(padded.shape), [-r for r in self.linear.reach])
        pixels = self.linear.restore(ArrayPlane(padded), cells)
        return pixels, self.noise_map.relative(padded).astype(pixels.dtype)


@dataclass(frozen=True, eq=False)
class Sar(Restorer):
    inverse: LightInverse
    model: BlockModel

    @property
    def halo(self) -> Shape:
        return self._past_blocks(self.inverse.linear.halo)

    @property
    def context(self) -> Shape:
        return self._past_blocks(self.inverse.linear.context)

    def _past_blocks(self, margin: Shape) -> Shape:
        return tuple(m + n - 1 for m, n in zip(margin, self.inverse.grid.size, strict=True))

    def restore(self, plane: Plane, window: Window) -> Array:
        grid, linear = self.inverse.grid, self.inverse.linear
        cover = grid.cover(window)
        padded = self.inverse.read(plane, cover)
        pixels, variance = self.inverse.apply(padded)
        sigma = self.inverse.noise.sigma
        compiled = (
            native.suits(plane.shape) and pixels.itemsize == 4 and pixels.shape[1] >= native.LANES
        )
        if compiled and isinstance(self.model, SpectrumMixture):
            rows.filter_rows(pixels, grid, self.model, sigma, variance)
        else:
            filter_blocks(pixels, grid, self.model, sigma, variance)
        result = pixels[within(window, cover)]
        if linear.guard is not None:
            around = within(grow(window, linear.reach), grow(cover, linear.reach))
            linear.guard.suppress_rings(result, padded[around])
        return result

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        grid, linear = self.inverse.grid, self.inverse.linear
        anywhere = tuple(slice(n - 1, n - 1 + w) for n, w in zip(grid.cell, window, strict=True))
        cover = shape_of(grid.cover(anywhere))
        padded = math.prod(shape_of(grow(whole(cover), linear.reach)))
        held = itemsize * (padded + math.prod(cover))
        return max(
            linear.memory(cover, plane, itemsize),
            held + map_memory(cover, grid, linear.reach, self.inverse.probe, itemsize),
            held + filter_memory(cover, grid, self.model, itemsize),
        )

    def describe(self) -> dict[str, Any]:
        return {
            "method": "sar",
            **self.inverse.noise.describe(),
            "border": self.inverse.linear.border.name,
            "block": list(self.inverse.grid.size),
            "noise_per_block": self.inverse.probe is not None,
            **self.model.describe(),
        }
