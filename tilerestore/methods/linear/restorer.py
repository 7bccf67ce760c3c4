"""What the linear methods share: predict what is missing, then apply one finite kernel."""

import functools
import math
from dataclasses import dataclass
from typing import Any

from tilerestore.core.planes import Array, Plane, Sample
from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape, Window, grow
from tilerestore.errors import warn
from tilerestore.methods.linear.border.choice import Border, ConstantBorder, fit_border, rim_level
from tilerestore.methods.linear.design import (
    Response,
    Spectra,
    design_grid,
    design_kernel,
    design_memory,
    find_reach,
    reach_cap,
)
from tilerestore.methods.linear.finite import FiniteFilter, filter_memory
from tilerestore.methods.linear.plateau import (
    PLATEAU_MARGIN,
    RingGuard,
    WithoutPlateaus,
    guard_memory,
)
from tilerestore.methods.linear.separable import (
    SeparableDesign,
    SeparableFilter,
    cheapest_separable,
)
from tilerestore.operators.blur import transfer
from tilerestore.operators.compiled import native

# From this many pixels on, searching for a separable kernel saves more time than it takes.
LARGE_PLANE = 1 << 23
# A result whose error is this many times that of the input deserves a warning.
SWAMPED = 1.5


@dataclass(frozen=True, eq=False)
class Linear(Restorer):
    response: Response
    reach: Shape
    border: Border
    rank: int | None = None
    """The number of separable terms that make up the kernel, if it is built that way."""
    saturation: float | None = None
    """The level of pixels beside which rings are suppressed."""

    @classmethod
    def of(
        cls, response: Response, border: str | None = None, sample: Sample | None = None
    ) -> "Linear":
        """Design the filter. A sample lets it suit the plane's size and type."""
        full = find_reach(response)
        large = sample is not None and math.prod(sample.shape) >= LARGE_PLANE
        reach, rank = (large and cheapest_separable(response, full)) or (full, None)
        saturation = response.scene.noise.saturation
        if saturation is None and sample is not None and sample.limits is not None:
            saturation = sample.limits[1]
        compiled = sample is not None and native.suits(sample.shape)
        predictor = fit_border(border, response.scene, response.psf, full, large=compiled)
        if border == "constant" and sample and sample.patches[0].pixels.shape == sample.shape:
            predictor = ConstantBorder(rim_level(sample.patches[0]), len(reach))
        return cls(response, reach, predictor, rank, saturation)

    @functools.cached_property
    def filter(self) -> FiniteFilter:
        if self.rank is None:
            return FiniteFilter(design_kernel(self.response, self.reach))
        design = SeparableDesign(self.response, self.reach)
        return SeparableFilter(*design.factors(self.reach, self.rank))

    @functools.cached_property
    def guard(self) -> RingGuard | None:
        if self.saturation is None:
            return None
        height = abs(self.saturation - self.response.scene.mean)
        return RingGuard(self.filter.kernel, self.response.psf, self.saturation, height)

    @functools.cached_property
    def expected_error(self) -> float:
        """The mean squared error away from the border, if the model holds (Davarian's 6-93)."""
        scene = self.response.scene
        spectra = Spectra.of(scene, self.response.psf, design_grid(self.reach))
        return spectra.error(transfer(self.filter.kernel, spectra.shape)) * scene.noise.variance

    @property
    def halo(self) -> Shape:
        return self.reach

    @property
    def context(self) -> Shape:
        margins = zip(self.reach, self.border.context, strict=True)
        return tuple(r + c + PLATEAU_MARGIN for r, c in margins)

    def restore(self, plane: Plane, window: Window) -> Array:
        apply = self.filter.apply  # designed before the pixels take up memory
        grown = grow(window, self.reach)
        if self.guard is not None and self.border.name == "optimal":
            unclipped = WithoutPlateaus(plane, self.guard.level)
            padded = self.border.read(unclipped, grown)
            result = apply(padded)
            if not unclipped.met_level:
                return result
            if unclipped.met:
                del padded
                padded = self.border.read(plane, grown)
        else:
            padded = self.border.read(plane, grown)
            result = apply(padded)
        if self.guard is not None:
            self.guard.suppress_rings(result, padded)
        return result

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        padded = tuple(n + 2 * r for n, r in zip(window, self.reach, strict=True))
        predicting = self.border.memory(padded, plane, itemsize)
        filtering = filter_memory(window, self.reach, itemsize)
        if self.saturation is not None:
            predicting += itemsize * math.prod(window)
            filtering += guard_memory(window, self.reach, itemsize)
        return max(
            design_memory(self.reach),
            predicting,
            itemsize * math.prod(padded) + filtering,
        )

    def describe(self) -> dict[str, Any]:
        return {
            **self.response.describe(),
            **self.response.scene.noise.describe(),
            "border": self.border.name,
            "expected_error": self.expected_error,
        }


def warn_if_swamped(response: Response, remedy: str) -> None:
    spectra, gain = response.on(design_grid(reach_cap(response.psf)))
    ratio = math.sqrt(spectra.error(gain) / spectra.error(1.0))
    if ratio > SWAMPED:
        warn(
            f"Noise will swamp the result: expect {ratio:.3g} times the error of the input. "
            f"{remedy}, or use the method 'wiener'."
        )
