"""Does the PSF explain the image? The evidence, and what it means in plain words."""

from dataclasses import dataclass

import numpy as np

from tilerestore.errors import collect_warnings
from tilerestore.methods.base import Array, Patch, Sample
from tilerestore.methods.blur import Blur, radius_of, transfer
from tilerestore.methods.noise import TOO_WIDE, Noise
from tilerestore.methods.spectrum import Comparison, compare_spectra, fit_scene

MTF_STEPS = 64
STEEPEST_SCENE = -6.0
"""Power against frequency, on log axes. Sharp scenes fall at -2 to -4."""
CLEAR_OF_NOISE = 4.0
LARGEST_MISFIT = 3.0
FEWEST_RINGS = 16
LARGEST_RESIDUAL = 2.0
"""Times the noise."""
LEAST_COVER = 0.999
"""Of the PSF's weight, on known pixels, where a residual is to be trusted."""

TOO_NARROW = (
    "The PSF may be too narrow: even with its blur undone, the image loses detail faster than"
    " sharp scenes do. Unless the subject is smooth, try a wider PSF."
)
MISFIT = (
    "The measured spectrum departs from the fitted one, most of all at a period of {:.3g} pixels."
    " The PSF may have the wrong shape, or the image a regular pattern."
)
UNEXPLAINED = (
    "The residual is {:.1f} times the noise: blurring the result again does not give the input"
    " back. The PSF may be wrong, the strength too low, or the result clipped to its type's range."
)


@dataclass(frozen=True)
class Diagnosis:
    psf: Array
    noise: Noise
    spectra: Comparison

    @classmethod
    def of(cls, sample: Sample, psf: Array, sigma: float | None) -> "Diagnosis":
        with collect_warnings():  # `doubts` says the same.
            return cls(
                psf, fit_scene(sample, psf, sigma).noise, compare_spectra(sample, psf, sigma)
            )

    @property
    def doubts(self) -> list[str]:
        spectra = self.spectra
        if spectra.remark == TOO_WIDE:
            return [TOO_WIDE]
        if len(spectra.frequency) < FEWEST_RINGS:
            return []
        misfit = np.abs(np.log(spectra.measured / spectra.fitted))
        if _scene_slope(spectra) < STEEPEST_SCENE:
            return [TOO_NARROW]
        if misfit.max() > np.log(LARGEST_MISFIT):
            return [MISFIT.format(1 / spectra.frequency[misfit.argmax()])]
        return []

    @property
    def mtf(self) -> dict[str, Array]:
        """Along each axis, from zero to half a cycle per pixel."""
        axes = range(self.psf.ndim)
        lines = (self.psf.sum(axis=tuple(a for a in axes if a != axis)) for axis in axes)
        curves = (np.abs(transfer(line, [2 * MTF_STEPS])) for line in lines)
        return dict(zip("zyx"[-self.psf.ndim :], curves, strict=True))

    def residual(self, before: Patch, after: Array, plane: int) -> "Residual":
        """On one plane of a z-y-x patch."""
        psf = self.psf if self.psf.ndim == 3 else self.psf[None]
        valid = np.ones(after.shape, bool) if before.valid is None else before.valid
        if not valid[plane].any():
            return Residual(np.full(after.shape[1:], np.nan), None)
        level = after[valid].mean(dtype=float)
        blurred = level + _blur_plane(np.where(valid, after - level, 0), psf, plane)
        cover = _blur_plane(valid, np.abs(psf) / np.abs(psf).sum(), plane, outside="constant")
        known = valid[plane] & (cover >= LEAST_COVER)
        shown = known if known.mean() > 0.1 else valid[plane]
        if self.noise.saturation is not None:
            shown = shown & (before.pixels[plane] < self.noise.saturation)
        difference = np.where(shown, before.pixels[plane], blurred) - blurred
        values = np.where(shown, difference / np.sqrt(self.noise.variance_at(blurred)), np.nan)
        judged = known.mean() > 0.1 and shown.any()
        return Residual(values, float(np.sqrt(np.mean(values[shown] ** 2))) if judged else None)


@dataclass(frozen=True)
class Residual:
    """The input less the result blurred again, in units of the noise."""

    values: Array
    """NaN where it is not known."""
    size: float | None
    """The root mean square; None where the PSF gathers light from beyond the patch."""


def residual_doubts(residuals: list[Residual]) -> list[str]:
    size = min((r.size for r in residuals if r.size is not None), default=0)
    return [UNEXPLAINED.format(size)] if size > LARGEST_RESIDUAL else []


def _blur_plane(volume: Array, psf: Array, plane: int, outside: str = "edge") -> Array:
    padded = np.pad(volume.astype(float), [(r, r) for r in radius_of(psf)], outside)  # type: ignore[call-overload]
    return Blur(psf, (1, *volume.shape[1:])).forward(padded[plane : plane + len(psf)])[0]


def _scene_slope(spectra: Comparison) -> float:
    """Over the last octave in which the image stands clear of the noise."""
    clear = spectra.frequency[spectra.fitted > CLEAR_OF_NOISE * spectra.noise]
    if not clear.size or clear[-1] < 2 * spectra.frequency[0]:
        return 0.0
    ends = np.log([clear[-1] / 2, clear[-1]])
    low, high = np.interp(ends, np.log(spectra.frequency), np.log(spectra.scene))
    return float((high - low) / np.log(2))
