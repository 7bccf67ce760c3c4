"""A widefield microscope's PSF, which spreads light from plane to plane but never rejects any."""

from tilerestore.psf.kernel import Floats

LEAST_WIDTH = 41
END_SHARE = 0.25
"""A PSF is a cone if it is that wide, and its end planes hold this share of its middle's light."""
FOCUS = (12, 16, 16)
"""Radii. Light from further out is too smooth to show in the spectrum of a block."""


def is_cone(psf: Floats) -> bool:
    if psf.ndim < 3 or min(psf.shape[1:]) < LEAST_WIDTH or len(psf) < 3:
        return False
    return bool(min(psf[0].sum(), psf[-1].sum()) > END_SHARE * psf[len(psf) // 2].sum())


def without_haze(psf: Floats) -> Floats:
    """The part of a cone that shapes the fine detail, which sums to less than 1. Any other PSF."""
    if not is_cone(psf):
        return psf
    cuts = (max(n // 2 - radius, 0) for n, radius in zip(psf.shape, FOCUS, strict=True))
    return psf[tuple(slice(cut, -cut or None) for cut in cuts)]
