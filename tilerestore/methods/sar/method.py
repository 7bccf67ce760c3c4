"""Restoration with simultaneous autoregressive (SAR) models, block by block (Chellappa, 1980).

A block is too small to hold the inverse of a blur, so the blur is first inverted lightly over the
whole plane. That leaves each block a slight blur and coloured noise, for the filter of (2.11).
"""

from dataclasses import replace

from tilerestore.core.planes import Array, Sample
from tilerestore.core.restorer import Restorer
from tilerestore.core.windows import Shape
from tilerestore.estimation.spectrum import fit_scene, without_bright_points
from tilerestore.methods.linear.design import WienerResponse
from tilerestore.methods.linear.restorer import Linear
from tilerestore.methods.sar import sizing
from tilerestore.methods.sar.mixture import fit_mixture
from tilerestore.methods.sar.neighbours import Offsets, offsets_of
from tilerestore.methods.sar.overlap import Regularisation
from tilerestore.methods.sar.per_block import fit_fields
from tilerestore.methods.sar.probe import design_probe
from tilerestore.methods.sar.remaining_blur import RemainingBlur
from tilerestore.methods.sar.restorer import LightInverse, Sar
from tilerestore.methods.sar.sampling import sample_blocks

# The share of the noise assumed by the inverse and by the blocks, and a block's largest gain.
# Gains above 2 would turn a small error in the PSF into rings.
WHITE = (0.2, 1.0, 2.0)
# The errors of compression gather at edges, where blocks would take them for the scene.
COLOURED = (0.7, 1.0, 1.0)


def fit(
    sample: Sample,
    psf: Array,
    *,
    noise: float | None = None,
    strength: float = 1.0,
    border: str | None = None,
    neighbours: str | Offsets | None = None,
    block: int | None = None,
) -> Restorer:
    """Naming `neighbours` or `block` gives each block a field of its own, as in the paper."""
    offsets = cell = None
    if neighbours is not None or block is not None:
        offsets = offsets_of("cross" if neighbours is None else neighbours, psf.ndim)
        cell = sizing.named_cell(block, offsets)
    # A block cannot take out the noise that an inverse made for bright points would amplify.
    scene = without_bright_points(fit_scene(sample, psf, noise), sample, psf)
    lightness, share, largest_gain = COLOURED if scene.noise.colour else WHITE
    linear = Linear.of(WienerResponse(scene, psf, lightness / strength**2), border, sample)
    inverse, remaining = _with_blocks(linear, cell, sample.shape)
    if noise is None and not scene.noise.colour:
        inverse = replace(inverse, probe=design_probe(linear.response, linear.reach))
    blocks, inverse = sample_blocks(sample, inverse)
    remaining = remaining._replace(noise=share * remaining.noise)
    regularisation = Regularisation(strength**-2, largest_gain)
    if offsets is None:
        return Sar(inverse, fit_mixture(blocks.power, inverse.grid, remaining, regularisation))
    return Sar(inverse, fit_fields(blocks, inverse, remaining, regularisation, offsets))


def _with_blocks(
    linear: Linear, cell: Shape | None, plane: Shape
) -> tuple[LightInverse, RemainingBlur]:
    """Choose the grid of blocks, of a size that suits the blur unless `cell` is given."""
    remaining = RemainingBlur.of(linear, sizing.spectrum_shape(cell or (1,) * len(plane)))
    cell = cell or sizing.automatic_cell(remaining.noise)
    if sizing.spectrum_shape(cell) != remaining.noise.shape:
        remaining = RemainingBlur.of(linear, sizing.spectrum_shape(cell))
    return LightInverse(linear, sizing.grid_for(cell, plane, remaining.noise)), remaining
