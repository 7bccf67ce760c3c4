"""Restoration with simultaneous autoregressive (SAR) models, block by block (Chellappa, 1980).

A block is too small to hold the inverse of a blur, so the blur is first inverted lightly over the
whole plane. That leaves each block a slight blur and coloured noise, for the filter of (2.11).
"""

from tilerestore.methods.base import Array, Restorer, Sample
from tilerestore.methods.filter_design import WienerResponse
from tilerestore.methods.linear import Linear
from tilerestore.methods.noise import TOO_WIDE, estimate
from tilerestore.methods.sar import sizing
from tilerestore.methods.sar.mixture import fit_mixture
from tilerestore.methods.sar.neighbours import Offsets, offsets_of
from tilerestore.methods.sar.overlap import Restraint
from tilerestore.methods.sar.per_block import fit_fields
from tilerestore.methods.sar.residual import Residual
from tilerestore.methods.sar.restorer import LightInverse, Sar
from tilerestore.methods.sar.sampling import sample_blocks
from tilerestore.methods.spectrum import fit_scene

__all__ = ["fit"]

# The shares of the noise that the inverse and the blocks reckon with, and a block's largest gain.
# A larger gain would turn an error in the PSF, or a hot pixel, into rings.
USUAL = (0.2, 1.0, 2.0)
# Under a PSF that is too wide, most "noise" is detail, which gathers at edges. Blocks would
# amplify it there and wipe out texture elsewhere, so the inverse does nearly all the work.
DOUBTFUL = (1.0, 0.05, 1.0)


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
    scene = fit_scene(sample, psf, noise)
    lightness, share, gain = DOUBTFUL if estimate(sample, psf, noise).remark == TOO_WIDE else USUAL
    linear = Linear.of(WienerResponse(scene, psf, lightness / strength**2), border, sample)
    restraint = Restraint(share / strength**2, gain)
    shape = sizing.spectrum_shape(cell or (1,) * psf.ndim)
    residual = Residual.of(linear.filter.kernel, psf, scene.noise, shape)
    cell = cell or sizing.automatic_cell(residual.noise)
    if sizing.spectrum_shape(cell) != shape:
        residual = Residual.of(linear.filter.kernel, psf, scene.noise, sizing.spectrum_shape(cell))
    inverse = LightInverse(linear, sizing.grid_for(cell, sample.shape, residual.noise))
    blocks = sample_blocks(sample, inverse)
    if offsets is None:
        return Sar(inverse, fit_mixture(blocks.power, inverse.grid, residual, restraint))
    return Sar(inverse, fit_fields(blocks, inverse, residual, restraint, offsets))
