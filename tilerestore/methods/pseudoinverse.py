"""The circulant pseudoinverse (Davarian, chapters 4 and 5): 1 / H where H does not vanish."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Patch, Plane, Sample, working_dtype
from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape, Window, whole
from tilerestore.errors import warn
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.methods.identity import Identity
from tilerestore.methods.linear.border.choice import rim_level
from tilerestore.methods.linear.design import Response, Spectra, design_grid, reach_cap
from tilerestore.methods.linear.restorer import Linear, warn_if_swamped
from tilerestore.methods.linear.variants import Nonnegative, fit_variant
from tilerestore.operators.blur import radius_of, transfer
from tilerestore.operators.circulant import mean_power, multiply

# A response below this is zero but for rounding.
VANISHED = 1e-12
CUTOFFS = np.geomspace(1e-6, 1, 61)[:-1]
# The exact solution is taken if it strays from the background by less than this share of the range.
CONSISTENT = 1e-3
EXACT_CUTOFFS = (0.0, 1e-6, 1e-4)
GRIDS_TRIED = 4


def _inverse(blur: Array, cutoff: float) -> Array:
    return np.divide(1, blur, out=np.zeros_like(blur), where=np.abs(blur) > max(cutoff, VANISHED))


@dataclass(frozen=True, eq=False)
class TruncatedInverse(Response):
    cutoff: float

    def gain(self, spectra: Spectra) -> Array:
        return _inverse(spectra.blur, self.cutoff)

    def describe(self) -> dict[str, Any]:
        return {"method": "pseudoinverse", "cutoff": self.cutoff}


@dataclass(frozen=True, eq=False)
class DeltaInverse(Identity):
    def describe(self) -> dict[str, Any]:
        return {"method": "pseudoinverse", "noise": 0.0, "cutoff": 0.0}


@dataclass(frozen=True, eq=False)
class CirculantInverse(Restorer):
    """Section 4.3: on a constant background blur is circular, so one transform undoes it.

    The plane is small, and is solved whole for any window. `otherwise` restores any plane
    for which the solution does not hold.
    """

    otherwise: Linear
    shape: Shape
    grid: Shape
    background: float
    cutoff: float

    @property
    def halo(self) -> Shape:
        return self.otherwise.halo

    @property
    def context(self) -> Shape:
        return self.shape

    def solve(self, patch: Patch) -> tuple[Array, float]:
        """The scene, and how far it strays from the background outside the plane, over its range.

        The system is overdetermined (4.2), so that is a measure of the error.
        """
        psf, inside = self.otherwise.response.psf, whole(self.shape)
        blurred = np.zeros(self.grid)
        np.subtract(patch.pixels, self.background, out=blurred[inside], dtype=float)
        padded = multiply(blurred, _inverse(transfer(psf, self.grid), self.cutoff))
        # No scene loses more energy to blur than a white one, so a larger gain is only noise.
        if not np.sum(psf**2) * np.vdot(padded, padded) < 1.2 * np.vdot(blurred, blurred):
            return padded[inside], math.inf
        scene = padded[inside] + self.background
        padded[inside] = 0
        return scene, float(np.abs(padded).max() / np.abs(blurred).max())

    def restore(self, plane: Plane, window: Window) -> Array:
        patch = plane.read(whole(plane.shape))
        if patch.valid is None and plane.shape == self.shape:
            scene, stray = self.solve(patch)
            if stray < CONSISTENT:
                return scene[window].astype(working_dtype(plane.dtype))
            del scene
        return self.otherwise.restore(plane, window)

    def memory(self, window: Shape, plane: Shape, itemsize: int) -> int:
        usual = self.otherwise.memory(window, plane, itemsize)
        return max(48 * math.prod(self.grid), usual) + itemsize * math.prod(plane)

    def describe(self) -> dict[str, Any]:
        return {
            "method": "pseudoinverse",
            "noise": 0.0,
            "cutoff": self.cutoff,
            "border": "constant",
        }


def _exact(sample: Sample, usual: Linear) -> CirculantInverse | None:
    """The circulant solution, if the sample is a whole noise-free plane on a plain background."""
    patch, psf = sample.patches[0], usual.response.psf
    if patch.valid is not None or patch.pixels.shape != sample.shape:
        return None
    # The zeros of a box's response lie on some grids and between the points of others.
    sides = [n + m for n, m in zip(sample.shape, psf.shape, strict=True)]
    grids = [tuple(n + extra for n in sides) for extra in range(GRIDS_TRIED)]
    least, grid = max((np.abs(transfer(psf, grid)).min(), grid) for grid in grids)
    cutoffs = [cutoff for cutoff in EXACT_CUTOFFS if not 0 < cutoff < least]
    # The rim shows the background, unless the blurred scene reaches right up to it.
    for background in (rim_level(patch), 0.0):
        options = [CirculantInverse(usual, sample.shape, grid, background, c) for c in cutoffs]
        strays = [option.solve(patch)[1] for option in options]
        if min(strays) < CONSISTENT:
            return options[np.argmin(strays)]
    return None


def _best_cutoff(spectra: Spectra) -> float:
    """Where the noise begins to outweigh what inversion brings back (figure 6-1)."""
    size = np.maximum(np.abs(spectra.blur), VANISHED)
    loss = spectra.noise / size**2 - spectra.scene
    loss.flat[0] = 0
    return min(CUTOFFS.tolist(), key=lambda c: mean_power(loss * (size > c), spectra.shape))


def fit(
    sample: Sample,
    psf: Array,
    *,
    cutoff: float | None = None,
    noise: float | None = None,
    strength: float = 1.0,
    border: str | None = None,
    nonnegative: bool = False,
    domain: str = "linear",
) -> Restorer:
    """Frequencies at which |H| is at most `cutoff / strength` are dropped."""
    if psf[radius_of(psf)] == 1 and np.count_nonzero(psf) == 1:
        return Nonnegative(DeltaInverse(psf.ndim)) if nonnegative else DeltaInverse(psf.ndim)

    def design(sample: Sample, noise: float | None) -> Restorer:
        scene = fit_scene(sample, psf, noise)
        spectra = Spectra.of(scene, psf, design_grid(reach_cap(psf)))
        least = (_best_cutoff(spectra) if cutoff is None else cutoff) / strength
        response = TruncatedInverse(scene, psf, least)
        usual = Linear.of(response, border, sample)
        if cutoff is not None or strength != 1:
            warn_if_swamped(response, "Raise the cutoff")
        elif not noise and border in (None, "constant") and (exact := _exact(sample, usual)):
            return exact
        elif spectra.error(_inverse(spectra.blur, 0)) > spectra.error(1.0):
            warn(
                f"Noise would swamp the plain inverse, so frequencies that the PSF damps below "
                f"{least:.2g} are dropped. The method 'wiener' rings less."
            )
        return usual

    return fit_variant(design, sample, psf, noise, nonnegative, domain)
