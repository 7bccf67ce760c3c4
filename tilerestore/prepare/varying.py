"""Fitting a method to a blur that changes: once for each PSF of its palette, where that applies."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from tilerestore.calibration.palette import Palette, palette_of
from tilerestore.core.planes import Array, Sample
from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape
from tilerestore.errors import collect_warnings, warn
from tilerestore.estimation.spectrum import fit_scene
from tilerestore.methods.auto.grounded import Grounded
from tilerestore.methods.varying import Varying
from tilerestore.methods.verified import Verified
from tilerestore.prepare.grid_files import layout_of
from tilerestore.prepare.regions import Regions
from tilerestore.prepare.trial import Fitted, Trial
from tilerestore.psf.field import PsfField, across
from tilerestore.psf.lattice import Lattice, along_axes
from tilerestore.psf.measures import fwhm

PART_PIXELS = {2: 2**18, 3: 2**19}
"""In the sample of one PSF: a quarter of a channel's, since several are fitted."""
OWN_SHARE = 0.8
"""A PSF is fitted where it has at least this much of its largest weight."""
NOTABLE_LOSS = 0.25


def fit_varying(
    field: PsfField,
    regions: Regions,
    noise: float | None,
    fit: Callable[[Sample, Array, Array], Fitted],
) -> Fitted:
    """`fit` takes a sample, the PSF to fit, and the sharpest PSF that the sample holds."""
    scene = fit_scene(regions.whole, field.kernel, noise)
    palette = palette_of(field, scene, regions.whole.shape)
    boxes, fits, messages = palette.lattice.cells(regions.whole.shape), [], []
    areas = palette.lattice.areas(regions.whole.shape)
    for kernel, share in zip(palette.kernels, np.moveaxis(palette.shares, -1, 0), strict=True):
        is_own = share >= OWN_SHARE * share[areas > 0].max()
        own = [box for index, box in boxes.items() if is_own[index] and areas[index]]
        side, pixels = regions.side(field.lattice, kernel.shape), PART_PIXELS[kernel.ndim]
        sample = regions.sample(own, field.lattice, side, pixels)
        sharpest = _sharpest_psf(field, palette.lattice, is_own, side)
        with collect_warnings() as warnings:
            part = fit(sample or regions.whole, kernel, sharpest)
        # Where nothing was found to fit on, the rest of the image says nothing against the PSF.
        fits.append(part if sample else part._replace(notes=[]))
        messages += warnings if sample else []
    for message in _in_places(messages):
        warn(message)
    trial = Trial(
        [patch for part in fits for patch in part.trial.inputs],
        [result for part in fits for result in part.trial.scaled(part.share).results],
    )
    widths = field.widths * _changes(field, palette, fits)
    notes = [_range_of(widths), *_in_places(note for part in fits for note in part.notes)]
    if palette.loss > NOTABLE_LOSS:
        notes.append(
            f"The grid's PSFs differ too much for {len(fits)} to stand in for them all, and the"
            f" squared error may be {palette.loss:.0%} larger in places. Restore the image in"
            " parts, each with its part of the grid."
        )
        warn(notes[-1])
    grid = layout_of(field.lattice) | {"fwhm": widths.round(2).tolist(), "psfs": len(fits)}
    return Fitted(_joined(fits, palette), trial, field, notes, 1.0, grid)


def _joined(fits: Sequence[Fitted], palette: Palette) -> Restorer:
    """The parts of `auto` share their ground, so only their blend needs to be lifted to it."""
    restorers = [part.restorer for part in fits]
    grounded = [restorer for restorer in restorers if isinstance(restorer, Grounded)]
    pairs = zip([restorer.inner for restorer in grounded] or restorers, fits, strict=True)
    parts = tuple(Verified(restorer, part.share, "{}") for restorer, part in pairs)
    varying = Varying(parts, palette.lattice, palette.shares)
    if not grounded:
        return varying
    lowest = min((restorer.ground for restorer in grounded), key=lambda ground: ground.level)
    return replace(grounded[varying.main], inner=varying, ground=lowest)


def _sharpest_psf(field: PsfField, lattice: Lattice, own: Array, side: Shape) -> Array:
    """Of those that a patch around any of the lattice's `own` nodes may hold."""
    pairs = zip(map(np.array, lattice.nodes), side, strict=True)
    reached = along_axes(own.astype(float), [abs(at - at[:, None]) <= n / 2 for at, n in pairs])
    peaks = field.lattice.interpolate(field.peaks, lattice.nodes)
    index = np.unravel_index(np.argmax(np.where(reached > 0, peaks, 0)), lattice.shape)
    return field.at([along[i] for along, i in zip(lattice.nodes, index, strict=True)])


def _in_places(sentences: Iterable[str]) -> list[str]:
    """One of each kind is enough: the others differ only in their figures."""
    kinds = {"".join(filter(str.isalpha, text)): text for text in sentences}
    return [f"In a part of the image: {text}" for text in kinds.values()]


def _changes(field: PsfField, palette: Palette, fits: Sequence[Fitted]) -> Array:
    """The factors by which the fits changed the widths at each node."""
    pairs = zip(fits, palette.kernels, strict=True)
    factors = np.array([np.divide(fwhm(part.psf.kernel), fwhm(kernel)) for part, kernel in pairs])
    return palette.lattice.interpolate(palette.shares @ factors, field.lattice.nodes)


def _range_of(widths: Array) -> str:
    spans = [f"{across(widths).min():.1f} to {across(widths).max():.1f} px"]
    if widths.shape[-1] == 3:
        spans.append(f"{widths[..., 0].min():.1f} to {widths[..., 0].max():.1f} planes along z")
    return f"The FWHM runs from {', and from '.join(spans)}."
