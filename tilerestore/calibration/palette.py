"""A few PSFs that stand in for all those of a field, so that nodes share the work.

Each place is restored with one of them, or by a blend of two such restorations. For a scene of
spectrum S under noise N, a filter G errs by Σ (S|H|² + N) |G − W|² more than the Wiener filter W of
the true blur H. That is quadratic in a blend's weight, so the best weight has a closed form. The
place that is served worst adds its own PSF, until no place loses much.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.estimation.spectrum import Scene
from tilerestore.operators.blur import transfer
from tilerestore.psf.field import PsfField
from tilerestore.psf.lattice import Lattice, along_axes

TOLERANCES = (0.02, 0.04, 0.08, 0.16)
"""The share by which the squared error may grow at any place: from 0.09 to 0.64 dB."""
LARGE, WORK = 2**23, 1.8
"""From so many pixels on, a tolerance is passed over if it restores each this many times."""
HALO = 5
"""In FWHM: about how far a method reads around the pixels that it restores."""
SECOND_PSF = 0.5
"""A blend doubles the work, so it must save this share of the tolerance."""
FEW, MOST_PSFS = 6, 32
"""Each PSF is fitted apart, so beyond a few the tolerance grows with their number."""
PLACES = 1500
RIM = 3
"""FWHM. So far from the edge of a repeating field, a filter still meets the next field."""
FREQUENCIES = 600
SPECTRUM_SIDES = {2: (32, 256), 3: (16, 64)}
"""The least and the most. Between them a side is 8 FWHM, which resolves the pass band."""
LEAST_NOISE = 1e-6
"""Of the scene's variance. No PSF is known well enough to make use of less."""


class Palette(NamedTuple):
    kernels: list[Array]
    lattice: Lattice
    shares: Array
    """The weight of each kernel's restoration (last axis) at each node of the lattice."""
    loss: float
    """The share by which the squared error grows at the worst place."""


def palette_of(field: PsfField, scene: Scene, shape: Shape) -> Palette:
    """For an image of this shape. On a large one, a little more loss may buy much less work."""
    widths = field.widths.reshape(-1, len(shape))
    lattice = field.lattice.finer(PLACES, RIM * float(widths[:, -2:].max()))
    sources = _sources(field, lattice)
    blurs, signal, noise, lost = _spectra(field, scene)
    blurs = field.lattice.interpolate(blurs.reshape(*field.lattice.shape, -1), lattice.nodes)
    blurs = blurs.reshape(-1, len(signal))[sources]
    power = signal * np.abs(blurs) ** 2 + noise
    filters = signal * blurs.conj() / power
    errors = lost + np.sum(signal * noise / power, 1)
    # A place that is nearly sharp has little error, and little to lose.
    power /= np.maximum(errors, errors.mean())[:, None]
    for tolerance in TOLERANCES:
        chosen, shares, loss = _choose(filters, power, tolerance)
        shares = shares.reshape(*lattice.shape, -1)
        if math.prod(shape) < LARGE or _work(shares, lattice, shape, HALO * widths.mean(0)) < WORK:
            break
    places = list(itertools.product(*lattice.nodes))
    return Palette([field.at(places[n]) for n in sources[chosen]], lattice, shares, loss)


def _choose(filters: Array, power: Array, tolerance: float) -> tuple[Array, Array, float]:
    """The places whose PSFs are used, their shares at each place, and the worst loss."""

    def losses_with(other: Array) -> Array:
        return np.sum(power * np.abs(filters - other) ** 2, 1)

    # One PSF may serve every place. If not, the ends of the range come first: blends lie between.
    central = int(losses_with(filters.mean(0)).argmin())
    own = losses_with(filters[central])
    chosen = [central if own.max() <= tolerance else int(own.argmax())]
    alone = [losses_with(filters[chosen[0]])]
    best = _Choice.first(alone[0])
    while best.loss.max() > tolerance * max(len(chosen) / FEW, 1) and len(chosen) < MOST_PSFS:
        chosen.append(int(best.loss.argmax()))
        alone.append(losses_with(filters[chosen[-1]]))
        apart = power @ (np.abs(filters[chosen] - filters[chosen[-1]]) ** 2).T
        best = best.with_last(np.array(alone).T, apart, SECOND_PSF * tolerance)
    shares = best.shares(len(chosen))
    return np.array(chosen)[shares.any(0)], shares[:, shares.any(0)], float(best.loss.max())


def _work(shares: Array, lattice: Lattice, shape: Shape, halo: Array) -> float:
    """How many times each pixel is restored, on average."""
    near = []
    for nodes, reach in zip(map(np.array, lattice.nodes), halo, strict=True):
        # A share fades out at the next node, which is about half of that node's cell.
        near.append(np.abs(nodes - nodes[:, None]) <= reach + np.ptp(nodes) / len(nodes) / 2)
    counts = np.count_nonzero(along_axes(shares, near), -1)
    return float(np.average(counts, weights=lattice.areas(shape)))


class _Choice(NamedTuple):
    """For each place: two PSFs, the weight of the second, and what that blend loses."""

    first_psf: Array
    second_psf: Array
    weight: Array
    loss: Array

    @classmethod
    def first(cls, loss: Array) -> "_Choice":
        zeros = np.zeros(len(loss), int)
        return cls(zeros, zeros, zeros, loss)

    def cost(self, second: float) -> Array:
        return self.loss + second * (self.weight % 1 > 0)

    def with_last(self, alone: Array, apart: Array, second: float) -> "_Choice":
        """Try the newest PSF with each other one, and with itself. Both arrays are place by PSF.

        `alone` is what each loses by itself, and `apart` its squared distance from the newest.
        A blend must save `second`.
        """
        newest, apart = alone[:, -1:], np.maximum(apart, 1e-30)
        weight = np.clip((alone - newest + apart) / (2 * apart), 0, 1)
        weight[:, -1] = 1
        loss = (1 - weight) * alone + weight * newest - weight * (1 - weight) * apart
        partner = np.argmin(loss + second * (weight % 1 > 0), 1)
        picked = np.arange(len(alone)), partner
        last = np.full(len(alone), alone.shape[1] - 1)
        rival = _Choice(partner, last, weight[picked], loss[picked])
        better = rival.cost(second) < self.cost(second)
        return _Choice(*(np.where(better, new, old) for new, old in zip(rival, self, strict=True)))

    def shares(self, count: int) -> Array:
        one, weight = np.eye(count), self.weight[:, None]
        return (1 - weight) * one[self.first_psf] + weight * one[self.second_psf]


def _sources(field: PsfField, lattice: Lattice) -> Array:
    """The place whose PSF each place uses: its own, or at a seam that of the sharper side."""
    peaks = field.lattice.interpolate(field.peaks, lattice.nodes).ravel()
    sources = np.arange(len(peaks)).reshape(lattice.shape)
    for axis, period in enumerate(lattice.periods):
        if period is not None:
            along = np.moveaxis(sources, axis, 0)
            along[[0, -1]] = np.where(peaks[along[0]] > peaks[along[-1]], along[0], along[-1])
    return sources.ravel()


def _spectra(field: PsfField, scene: Scene) -> tuple[Array, Array, Array, float]:
    """H of each node, S and N at some frequencies that pass, and the error at all that do not."""
    ndim = field.kernel.ndim
    widths = field.widths.reshape(-1, ndim).max(0)
    shape = tuple(np.clip(2 * np.ceil(4 * widths), *SPECTRUM_SIDES[ndim]).astype(int).tolist())
    signal = scene.power(shape).ravel()
    signal[0] = 0  # The mean is always kept.
    noise = np.broadcast_to(scene.noise.power(shape), scene.power(shape).shape).ravel()
    signal, noise = signal / signal.mean(), np.maximum(noise / signal.mean(), LEAST_NOISE)
    strongest = np.zeros(len(signal))
    for kernel in field.stack:
        np.maximum(strongest, np.abs(transfer(kernel, shape)).ravel(), out=strongest)
    snr = signal * strongest**2 / noise
    passed = np.flatnonzero(snr >= min(0.05, snr.max()))
    kept = np.random.default_rng(0).permutation(passed)[:FREQUENCIES]
    lost = math.fsum(np.delete(signal, passed)) * len(kept) / len(passed)
    blurs = np.array([transfer(kernel, shape).ravel()[kept] for kernel in field.stack])
    return blurs, signal[kept], noise[kept], lost
