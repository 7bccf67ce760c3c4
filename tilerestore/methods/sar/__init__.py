"""Restoration with simultaneous autoregressive (SAR) models, block by block (Chellappa, 1980).

A block is too small to hold the inverse of a blur, so the blur is first inverted lightly over the
whole plane. That leaves each block a slight blur and coloured noise, for the filter of (2.11).
"""

from tilerestore.methods.base import Array, Restorer, Sample
from tilerestore.methods.filter_design import WienerResponse
from tilerestore.methods.linear import Linear
from tilerestore.methods.sar import sizing
from tilerestore.methods.sar.mixture import fit_mixture
from tilerestore.methods.sar.neighbours import Offsets, offsets_of
from tilerestore.methods.sar.per_block import fit_fields
from tilerestore.methods.sar.residual import Residual
from tilerestore.methods.sar.restorer import LightInverse, Sar
from tilerestore.methods.sar.sampling import sample_blocks
from tilerestore.methods.spectrum import fit_scene

__all__ = ["fit"]

LIGHTNESS = 0.25  # share of the noise that the first inverse reckons with; 0.1 to 0.4 do as well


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
    scene, caution = fit_scene(sample, psf, noise), strength**-2
    linear = Linear.of(WienerResponse(scene, psf, LIGHTNESS * caution), border, sample)
    shape = sizing.spectrum_shape(cell or (1,) * psf.ndim)
    residual = Residual.of(linear.filter.kernel, psf, scene.noise, shape)
    cell = cell or sizing.automatic_cell(residual.noise)
    if sizing.spectrum_shape(cell) != shape:
        residual = Residual.of(linear.filter.kernel, psf, scene.noise, sizing.spectrum_shape(cell))
    inverse = LightInverse(linear, sizing.grid_for(cell, sample.shape, residual.noise))
    blocks = sample_blocks(sample, inverse)
    if offsets is None:
        return Sar(inverse, fit_mixture(blocks.power, inverse.grid, residual, caution))
    return Sar(inverse, fit_fields(blocks, inverse, residual, caution, offsets))
