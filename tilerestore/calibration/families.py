"""The blurs that an image is searched for, each as a function of a few parameters.

Widths are given by their logarithms, so that a step means the same at any size.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.errors import InputError, collect_warnings
from tilerestore.psf.kernel import standardise, with_axes
from tilerestore.psf.models import Psf, model_psf
from tilerestore.psf.resample import resample
from tilerestore.psf.spec import Acquisition

FITTED_REACH = {2: (128, 128), 3: (32, 32, 32)}
SEEN_REACH = {2: (64, 64), 3: (14, 18, 18)}
"""A fit scales the first part of a PSF and looks at the second. Its blocks show no more."""
_SHAPES = ("gaussian", "motion", "defocus", "airy", "sinc2", "turbulence", "moffat", "mtf")
_NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?"


@dataclass(frozen=True)
class Family:
    psf: Callable[[Array], Psf]
    widths: int
    """How many of the parameters, from the first, are widths."""
    quick: Callable[[Array], Array] | None = None
    """The middle of the kernel, where the whole is slow to compute."""
    has_cone: bool = False
    """Whether it is a widefield lens's, whose light spreads out above and below the focus."""

    def kernel(self, parameters: Array) -> Array:
        if self.quick:
            return self.quick(parameters)
        kernel = self.psf(parameters).kernel
        return _middle(kernel, SEEN_REACH[kernel.ndim])


def _middle(kernel: Array, reach: Sequence[int]) -> Array:
    cuts = (max(n // 2 - r, 0) for n, r in zip(kernel.shape, reach, strict=True))
    return kernel[tuple(slice(cut, -cut or None) for cut in cuts)]


def _model(spec: str, ndim: int = 2) -> Psf:
    with collect_warnings():  # They would doubt a spec that the user never typed.
        kernel = model_psf(spec, Acquisition()).kernel
    return Psf(with_axes(kernel, ndim), spec)


def _width(logarithm: float) -> str:
    return f"{math.exp(logarithm):.3g}"


def _tilted(x: Array) -> Psf:
    """The last two parameters are the stretch as a vector, which is smooth where that is 0."""
    stretch, angle = math.hypot(x[1], x[2]), math.degrees(math.atan2(x[2], x[1]) / 2)
    return _model(f"gaussian:{_width(x[0] - stretch)},{_width(x[0] + stretch)},angle={angle:.1f}")


GAUSSIAN = Family(lambda x: _model(f"gaussian:{_width(x[0])}"), 1)
TILTED = Family(_tilted, 1)
AIRY = Family(lambda x: _model(f"airy:{_width(x[0])}"), 1)
DEFOCUS = Family(lambda x: _model(f"defocus:{_width(x[0])}"), 1)
MOTION = Family(lambda x: _model(f"motion:{_width(x[0])},angle={math.degrees(x[1]) % 180:.1f}"), 1)
GAUSSIAN_3D = Family(
    lambda x: _model(f"gaussian:{_width(x[0])},{_width(x[1])},{_width(x[1])}", 3), 2
)


def widefield(planes: int) -> Family:
    """A water lens on voxels of any size. Other lenses give nearly the same cone, scaled."""
    lens = "widefield:na=1.1,wavelength=520nm,ni=1.333"

    def psf(x: Array) -> Psf:
        spec = f"{lens},dxy={80 / math.exp(x[1]):.3g}nm,dz={200 / math.exp(x[0]):.3g}nm"
        return Psf(with_axes(model_psf(spec, Acquisition(planes=planes)).kernel, 3), spec)

    fine = model_psf(f"{lens},dxy=80nm,dz=200nm,size=65", Acquisition(planes=65))
    return Family(psf, 2, scaled(fine).quick, has_cone=True)


def scaled(given: Psf) -> Family:
    """A PSF made wider or narrower: by one factor, or by one along z and one across."""
    ndim = given.kernel.ndim
    name, _, arguments = given.description.partition(":")
    if name in _SHAPES and _respecified(name, arguments, np.zeros(ndim - 1), given.kernel):
        return Family(lambda x: _model(_scaled_spec(name, arguments, x), ndim), ndim - 1)
    core = _middle(given.kernel, FITTED_REACH[ndim])

    def resampled(kernel: Array, x: Array) -> Array:
        return resample(kernel, np.exp(-np.append(x, x[-1])), given.description)

    def psf(x: Array) -> Psf:
        shares = [f"{factor:.0%}" for factor in np.exp(x)]
        how = shares[0] if ndim == 2 else f"{shares[0]} in z and {shares[1]} in y and x"
        kernel = with_axes(standardise(resampled(given.kernel, x)), ndim)
        return Psf(kernel, f"{how} of the width of {given.description}")

    def quick(x: Array) -> Array:
        return _middle(resampled(core, x), SEEN_REACH[ndim])

    return Family(psf, ndim - 1, quick, has_cone=ndim == 3 and name == "widefield")


def _respecified(name: str, arguments: str, zeros: Array, kernel: Array) -> bool:
    """Whether a description is a spec that needs no image: a file may have any name."""
    try:
        return _model(_scaled_spec(name, arguments, zeros)).kernel.ndim == kernel.ndim
    except (InputError, ValueError):
        return False


def _scaled_spec(name: str, arguments: str, x: Array) -> str:
    first, *named = re.split(r",(?=\w+=)", arguments)
    values = first.split(",")
    factors = np.exp([x[0], x[-1], x[-1]][-len(values) :])

    def scale(value: str, factor: float) -> str:
        number, unit = re.split(f"({_NUMBER})", value, maxsplit=1)[1:]
        # A Gaussian's MTF falls with the square of its width.
        return (
            f"{float(number) ** factor**2 if name == 'mtf' else float(number) * factor:.3g}{unit}"
        )

    kept = [part for part in named if not part.startswith(("size=", "quadrature="))]
    return f"{name}:" + ",".join([*map(scale, values, factors), *kept])
