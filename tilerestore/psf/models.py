"""The table of PSF models, and the way from a spec to a kernel."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from tilerestore.errors import unknown, warn
from tilerestore.psf import microscopes, shapes
from tilerestore.psf.kernel import Floats, standardise
from tilerestore.psf.spec import Acquisition, Spec, model_name
from tilerestore.psf.units import Voxel

_GRID = ("size", "quadrature")
_OPTICS = ("na", "wavelength", "ni", "ns", "depth", "model")

MODELS: dict[str, tuple[Callable[[Spec], Floats], tuple[str, ...]]] = {
    "delta": (shapes.delta, ()),
    "gaussian": (shapes.gaussian, ("sigma", "angle", *_GRID)),
    "motion": (shapes.motion, ("length", "angle")),
    "defocus": (shapes.defocus, ("radius",)),
    "airy": (shapes.airy, ("radius", *_GRID)),
    "sinc2": (shapes.sinc2, ("radius", *_GRID)),
    "turbulence": (shapes.turbulence, ("fwhm", *_GRID)),
    "moffat": (shapes.moffat, ("fwhm", "beta", *_GRID)),
    "mtf": (shapes.mtf, ("nyquist",)),
    "widefield": (microscopes.widefield, (*_OPTICS, *_GRID)),
    "confocal": (microscopes.confocal, (*_OPTICS, "excitation", "pinhole", *_GRID)),
    "spinning-disk": (
        microscopes.spinning_disk,
        (*_OPTICS, "excitation", "pinhole", "spacing", *_GRID),
    ),
    "lightsheet": (microscopes.lightsheet, (*_OPTICS, "sheet", *_GRID)),
}
"""Each model's function and its arguments, of which the first needs no name."""


@dataclass(frozen=True, eq=False)
class Psf:
    kernel: Floats
    """2-D or 3-D, with sum 1, odd sides and the origin at the centre."""
    description: str
    """A spec with every value filled in, or the name of a file."""
    voxel: Voxel = (None, None, None)


def model_psf(text: str, acquisition: Acquisition) -> Psf:
    kernel, spec = _build(text, acquisition)
    if spec.assumptions:
        warn(f"The PSF {text!r} assumes {' and '.join(spec.assumptions)}.")
    for doubt in spec.doubts:
        warn(doubt)
    return Psf(kernel.copy(), str(spec), spec.voxel)


@functools.lru_cache(maxsize=4)
def _build(text: str, acquisition: Acquisition) -> tuple[Floats, Spec]:
    name = model_name(text)
    if name not in MODELS:
        raise unknown("PSF", name, MODELS)
    function, keys = MODELS[name]
    spec = Spec(text, keys, acquisition)
    return standardise(function(spec)), spec
