"""Hot, stuck and dead pixels: single pixels that are sharper than the PSF allows.

A pixel's excess is its difference from a biquadratic through its eight neighbours. A real point
has an excess too, but it also lifts its nearest neighbours above the diagonal ones. So a spike is
a pixel whose excess is far more than noise, and far more than its neighbours' spread accounts for.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array, Patch, Sample, working_dtype
from tilerestore.core.stored import Stored

SIGNIFICANT = 5.5
"""Standard deviations of the excess. Noise goes this far in one pixel of 25 million."""
SAFETY = 3
"""A spike is this many times sharper than a real point, since no PSF is known exactly."""
LEAST_SHARPNESS = 0.5
"""Under a wide PSF too, since resampling leaves edges sharper than the optics made them."""
UNKNOWN_PSF_LIFT = 0.2
"""How far a point lifts its neighbours in a sharp picture: assumed until the PSF is known."""
LEVELS = (0.2, 0.5, 0.8, 0.93, 0.98)
"""Where the pixels are split into groups by brightness. Few of them are bright."""
BAND_ROWS = 64
"""Rows tested at a time, which stay in the cache."""


@dataclass(frozen=True, eq=False)
class SpikeTest(Stored):
    variance: float
    slope: float
    """The excess of a good pixel at level v has the variance `variance + slope * (v - dark)`."""
    dark: float
    sharpness: float
    """The least ratio of a spike's excess to its neighbours' spread."""

    def find(self, patch: Patch) -> tuple[tuple[Array, ...], Array]:
        """The spikes' indices, and the values that their neighbours suggest."""
        pixels, valid = patch
        places = self._candidates(pixels)
        centre = pixels[places].astype(float)
        around = _neighbours(pixels, places).astype(float)
        known = True if valid is None else _neighbours(valid, places).all(1) & valid[places]
        excess = centre - around @ (np.array([-1, 2, -1, 2, 2, -1, 2, -1]) / 4)
        around.sort(1)
        low, high = around[:, 1], around[:, -2]  # One neighbour may be a spike itself.
        noise = self._deviation(np.maximum(centre, high))
        outside = np.where(excess > 0, centre - high, low - centre)
        spikes = known & (outside > np.abs(excess) / 2)
        spikes &= np.abs(excess) > np.hypot(SIGNIFICANT * noise, self.sharpness * (high - low))
        return tuple(i[spikes] for i in places), np.clip(centre - excess, low, high)[spikes]

    def _deviation(self, level: Array) -> Array:
        return np.sqrt(self.variance + self.slope * np.maximum(level - self.dark, 0))

    def _candidates(self, pixels: Array) -> tuple[Array, ...]:
        """A quick first pass, against the noise of the darkest pixels."""
        planes, found = pixels.reshape(-1, *pixels.shape[-2:]), []
        height, width = planes.shape[1:]
        for number, top in itertools.product(range(len(planes)), range(0, height, BAND_ROWS)):
            band = planes[number, max(top - 1, 0) : top + BAND_ROWS + 1]
            rims = (int(top == 0), int(top + BAND_ROWS >= height))
            band = np.pad(band, [rims, (0, 0)], "reflect") if any(rims) else band
            excess = np.abs(_excess(band))
            start = (number * height + top) * width
            found.append(start + np.flatnonzero(excess > SIGNIFICANT * self.variance**0.5))
        return np.unravel_index(np.concatenate(found), pixels.shape)


def _excess(pixels: Array) -> Array:
    """For all rows but the first and the last. The columns are mirrored at the sides."""
    lines = np.add(pixels[..., :-2, :], pixels[..., 2:, :], dtype=working_dtype(pixels.dtype))
    lines *= -0.5
    lines += pixels[..., 1:-1, :]
    excess = np.empty_like(lines)
    np.add(lines[..., :-2], lines[..., 2:], out=excess[..., 1:-1])
    excess[..., 0], excess[..., -1] = 2 * lines[..., 1], 2 * lines[..., -2]
    excess *= -0.5
    excess += lines
    return excess


def _neighbours(pixels: Array, places: tuple[Array, ...]) -> Array:
    """The eight pixels around each place in its plane, row by row, mirrored at the border."""
    steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)]).T
    moved = [
        side - 1 - np.abs(side - 1 - np.abs(index[:, None] + step))
        for index, step, side in zip(places[-2:], steps, pixels.shape[-2:], strict=True)
    ]
    return pixels[(*(index[:, None] for index in places[:-2]), *moved)]


def fit_spike_test(sample: Sample) -> SpikeTest | None:
    """The test for a sharp picture. None if there is too little of it to know its noise."""
    if min(sample.patches[0].pixels.shape[-2:]) < 8:
        return None
    excesses, levels = [], []
    for pixels, valid in sample.patches:
        kept = np.s_[..., ::2, ::3]
        known = np.ones(pixels.shape, bool) if valid is None else valid
        excess = _excess(np.where(known, pixels, np.nan))[kept]
        # The mean of two neighbours, which a spike does not move.
        level = (pixels[..., :-2, :][kept] + pixels[..., 2:, :][kept]) / 2
        excesses.append(np.abs(excess[np.isfinite(excess)]))
        levels.append(level[np.isfinite(excess)])
    excess, level = np.concatenate(excesses).astype(float), np.concatenate(levels).astype(float)
    if level.size < 100:
        return None
    cuts = (level.size * np.array(LEVELS)).astype(int)
    groups = np.split(np.argsort(level, kind="stable"), cuts)
    centres = np.array([np.median(level[group]) for group in groups])
    # 95% of normal values lie within 1.96 deviations.
    variances = np.array([np.quantile(excess[group], 0.95) / 1.96 for group in groups]) ** 2
    above = centres > centres[0]
    slopes = (variances - variances[0])[above] / (centres - centres[0])[above]
    slope = max(float(np.median(slopes[-3:])) if slopes.size else 0.0, _photon_size(sample))
    variance = max(variances[0], float(sample.limits is not None) / 4)
    if not variance + slope:  # Without noise, nothing tells a flaw from a drawing's detail.
        return None
    return SpikeTest(float(variance), slope, float(centres[0]), _sharpness(UNKNOWN_PSF_LIFT))


def _photon_size(sample: Sample) -> float:
    """Where many pixels are exactly black there is no read noise, and a lone count is a photon."""
    values = np.concatenate([patch.measured.ravel() for patch in sample.patches])
    lit = values[values > values.min()]
    return float(np.median(lit) - values.min()) if 0 < lit.size < 0.8 * values.size else 0.0


def sharpness_under(psf: Array) -> float:
    """`SpikeTest.sharpness` for an image of this PSF, whose sharpest plane counts."""
    padded = np.pad(psf, [(0, 0)] * (psf.ndim - 2) + [(1, 1)] * 2)
    peak = np.unravel_index([padded.argmax()], padded.shape)
    return _sharpness(float(np.sort(_neighbours(padded, peak)[0])[-2] / padded.max()))


def _sharpness(lift: float) -> float:
    """A Gaussian point that lifts its neighbours to ρ has excess (1 - ρ)², and spread ρ - ρ²."""
    return max(SAFETY * (1 - lift) / max(lift, 1e-3), LEAST_SHARPNESS)
