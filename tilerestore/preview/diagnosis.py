"""Does the PSF explain the image? The evidence, and what it means in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tilerestore.calibration.blind import TOO_LITTLE, estimate_blur
from tilerestore.core.planes import Array, Patch, Sample
from tilerestore.estimation.noise import Noise
from tilerestore.estimation.spectrum import Comparison, compare_spectra, fit_scene
from tilerestore.operators import fourier
from tilerestore.operators.blur import fast_shape, radius_of, transfer
from tilerestore.prepare.channel import Examined
from tilerestore.prepare.request import Request
from tilerestore.psf.field import PsfField
from tilerestore.psf.kernel import project

MTF_STEPS = 64
STEEPEST_SCENE = -6.0
"""The steepest plausible slope of log power against log frequency. Sharp scenes have -2 to -4."""
CLEAR_OF_NOISE = 4.0
MAX_RISE = 3.0
"""The factor by which deblurred power may rise with frequency. Correct PSFs gave up to 1.2."""
MAX_MISFIT = 6.0
JUDGED_BAND = 0.45
"""Cycles per pixel. Beyond it, resampling bends the spectrum more than any PSF."""
MIN_RINGS = 16
MAX_RESIDUAL = 2.0
"""In multiples of the noise's standard deviation."""
MIN_COVER = 0.995
"""A pixel's residual counts only if this share of the PSF's weight falls on known pixels."""
MIN_KNOWN = 0.25
"""A patch's residual is judged only if this share of its pixels count."""

COLOURED = "The noise is not white, as after resampling or lossy compression."
RISING = (
    "The PSF looks too wide, or has the wrong shape: with its blur undone, the image would hold"
    " more fine detail than coarse. Try a narrower PSF, or check the units of its size."
)
TOO_NARROW = (
    "The PSF may be too narrow: even with its blur undone, the image loses detail faster than"
    " sharp scenes do. Unless the subject is smooth, try a wider PSF."
)
MISFIT = (
    "The measured spectrum departs far from the fitted one. The PSF may have the wrong shape, or"
    " the image a regular pattern."
)
UNEXPLAINED = (
    "The residual is {:.1f} times the noise: blurring the result again does not give the input"
    " back. The PSF may be wrong, or the strength too low."
)


@dataclass(frozen=True)
class Diagnosis:
    psf: Array
    noise: Noise
    spectra: Comparison
    rivals: dict[str, Array] = field(default_factory=dict)
    """The PSF that was given and the one that the image suggests, if there are both."""
    varying: PsfField | None = None
    """The PSF at each place, if `psf` is only its mean."""

    @classmethod
    def of(cls, sample: Sample, psf: Array, sigma: float | None) -> "Diagnosis":
        return cls(psf, fit_scene(sample, psf, sigma).noise, compare_spectra(sample, psf, sigma))

    @classmethod
    def of_channel(cls, examined: Examined, request: Request) -> "Diagnosis":
        """Of the PSF that a run would use."""
        own = cls.of(examined.sample, examined.blur.psf.kernel, request.options.get("noise"))
        if isinstance(examined.blur.psf, PsfField):
            return replace(own, varying=examined.blur.psf)
        if request.is_blind or (seen := estimate_blur(examined.sample)).remark == TOO_LITTLE:
            return own
        return replace(own, rivals={"given": request.kernel, "estimated": seen.psf.kernel})

    def at(self, pixel: Sequence[float]) -> "Diagnosis":
        """With the PSF at a z-y-x position."""
        return replace(self, psf=self.varying.at(pixel[-self.psf.ndim :])) if self.varying else self

    @property
    def doubts(self) -> list[str]:
        spectra = self.spectra
        # No one PSF explains the spectrum of a blur that changes.
        if len(spectra.frequency) < MIN_RINGS or self.varying:
            return []
        if _rise(spectra) > MAX_RISE:
            return [RISING]
        if _scene_slope(spectra) < STEEPEST_SCENE:
            return [TOO_NARROW]
        ratios = (spectra.measured / spectra.fitted)[spectra.frequency < JUDGED_BAND]
        return [MISFIT] if not 1 / MAX_MISFIT < ratios.min() <= ratios.max() < MAX_MISFIT else []

    def residual(self, before: Patch, after: Array, plane: int) -> "ResidualImage":
        """Compute the residual on one plane of a z-y-x patch."""
        psf = self.psf if self.psf.ndim == 3 else self.psf[None]
        valid = np.ones(after.shape, bool) if before.valid is None else before.valid
        if not valid[plane].any():
            return ResidualImage(np.full(after.shape[1:], np.nan), None)
        level = after[valid].mean(dtype=float)
        blurred = level + _blur_plane(np.where(valid, after - level, 0), psf, plane)
        sound = valid & ~_clipped(after)
        cover = _blur_plane(sound, np.abs(psf) / np.abs(psf).sum(), plane, outside="constant")
        known = valid[plane] & (cover >= MIN_COVER)
        judged = known.mean() > MIN_KNOWN
        shown = known if judged else valid[plane]
        if self.noise.saturation is not None:
            shown = shown & (before.pixels[plane] < self.noise.saturation)
        difference = np.where(shown, before.pixels[plane], blurred) - blurred
        values = np.where(shown, difference / np.sqrt(self.noise.variance_at(blurred)), np.nan)
        size = float(np.sqrt(np.mean(values[shown] ** 2))) if judged and shown.any() else None
        return ResidualImage(values, size)


@dataclass(frozen=True)
class ResidualImage:
    """The input minus the re-blurred result, in units of the noise."""

    values: Array
    """NaN where it is not known."""
    size: float | None
    """The root mean square; None where the PSF mostly reaches unknown or clipped pixels."""


def mtf_curves(psf: Array) -> dict[str, Array]:
    """Along each axis, from zero to half a cycle per pixel."""
    lines = (project(psf, axis) for axis in range(psf.ndim))
    curves = (np.abs(transfer(line, [2 * MTF_STEPS])) for line in lines)
    return dict(zip("zyx"[-psf.ndim :], curves, strict=True))


def residual_doubts(residuals: list[ResidualImage]) -> list[str]:
    size = min((r.size for r in residuals if r.size is not None), default=0)
    return [UNEXPLAINED.format(size)] if size > MAX_RESIDUAL else []


def _blur_plane(volume: Array, psf: Array, plane: int, outside: str = "edge") -> Array:
    margins = [(r, r) for r in radius_of(psf)]
    sources = np.pad(np.arange(1, len(volume) + 1), margins[:1], outside)  # type: ignore[call-overload]
    kernels = np.zeros((len(volume) + 1, *psf.shape[1:]))
    np.add.at(kernels, sources[plane : plane + len(psf)], psf[::-1])
    grid = fast_shape([n + k - 1 for n, k in zip(volume.shape[1:], psf.shape[1:], strict=True)])
    spectrum = 0
    for pixels, kernel in zip(volume, kernels[1:], strict=True):
        padded = np.pad(pixels.astype(float), margins[1:], outside)  # type: ignore[call-overload]
        spectrum = spectrum + fourier.rfftn(padded, grid) * fourier.rfftn(kernel, grid)  # type: ignore[assignment]
    blurred = fourier.irfftn(np.asarray(spectrum), grid)
    return blurred[psf.shape[1] - 1 :, psf.shape[2] - 1 :][: volume.shape[1], : volume.shape[2]]


def _clipped(result: Array) -> Array:
    if result.dtype.kind == "f":
        return np.zeros(result.shape, bool)
    limits = np.iinfo(result.dtype)
    return (result <= limits.min + 1) | (result == limits.max)  # One more, where 0 is nodata.


def _rise(spectra: Comparison) -> float:
    """How much the measured spectrum climbs with frequency once the blur is undone.

    The fitted spectrum cannot climb, and treats such power as noise. So only a white floor is taken
    off here, and only rings count that stand well above it and above the noise at mid band.
    """
    floor = min(spectra.measured.min(), spectra.noise.min())
    middle = np.interp(0.3, spectra.frequency, spectra.noise)
    clear = spectra.measured > max(10 * floor, CLEAR_OF_NOISE * middle)
    blur = np.maximum((spectra.fitted - spectra.noise) / spectra.scene, 1e-30)
    sharp = ((spectra.measured - floor) / blur)[clear]
    return float((sharp / np.minimum.accumulate(sharp)).max(initial=1))


def _scene_slope(spectra: Comparison) -> float:
    """The slope of the scene's spectrum over the last octave that is well above the noise."""
    clear = spectra.frequency[spectra.fitted > CLEAR_OF_NOISE * spectra.noise]
    if not clear.size or clear[-1] < 2 * spectra.frequency[0]:
        return 0.0
    ends = np.log([clear[-1] / 2, clear[-1]])
    low, high = np.interp(ends, np.log(spectra.frequency), np.log(spectra.scene))
    return float((high - low) / np.log(2))
