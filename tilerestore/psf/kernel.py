"""The one form in which methods get a PSF: float64, sum 1, odd sides, origin at the centre."""

import contextlib
import hashlib
import math
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tilerestore.core.units import size_text
from tilerestore.errors import InputError

Floats = NDArray[np.float64]

MAX_SIDE = 4097
MAX_VALUES = 1 << 25
"""256 MiB as float64: a 127 × 513 × 513 stack fits."""

NEGLIGIBLE = 1e-7
"""The share of a PSF that trimming may drop, which is less than float32 pixels can show."""


BYTES_PER_VALUE = 32
"""Four float64 copies of a kernel are alive while it is made and normalised."""

_room: ContextVar[float] = ContextVar("room", default=math.inf)


@contextlib.contextmanager
def within_memory(room: float) -> Iterator[None]:
    """In this block, `check_size` also refuses a PSF that takes more bytes than this to make."""
    token = _room.set(room)
    try:
        yield
    finally:
        _room.reset(token)


def check_size(shape: Sequence[float], name: str) -> None:
    if max(shape) > MAX_SIDE or math.prod(shape) > MAX_VALUES:
        sides = " x ".join(f"{side:.6g}" for side in shape)
        raise InputError(
            f"The PSF {name} is {sides} pixels, over the limit of {MAX_SIDE} a side and "
            f"{MAX_VALUES:,} in all. Check its lengths and their units, or crop it."
        )
    if (need := BYTES_PER_VALUE * math.prod(shape)) > _room.get():
        raise InputError(
            f"The PSF {name} takes about {size_text(int(need))} to make, which is over the memory"
            " budget. Check its lengths and their units, or raise --memory."
        )


def as_values(psf: ArrayLike, name: str) -> Floats:
    """A checked 2-D or 3-D copy of a user's array, not yet normalised."""
    if shape := getattr(psf, "shape", ()):
        check_size(shape, name)
    try:
        values = np.asarray(psf.filled(0) if isinstance(psf, np.ma.MaskedArray) else psf)
    except ValueError as error:
        raise InputError(f"The PSF {name} has rows of unequal length. Give an array.") from error
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"The PSF {name} holds {values.dtype} values, not real intensities. "
            "Give an array of real numbers, a TIFF or .npy file, or a spec such as gaussian:2."
        )
    while values.ndim > 3 and values.shape[0] == 1:
        values = values[0]
    if values.ndim not in (2, 3) or not values.size:
        raise InputError(
            f"The PSF {name} has shape {values.shape}. Give one with axes (y, x) or (z, y, x); "
            "a blur along x alone has shape (1, n)."
        )
    values = values.astype(np.float64)
    _check_light(values, name)
    return values


def _check_light(values: Floats, name: str) -> None:
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise InputError(
            f"The PSF {name} holds NaN or infinity in {bad} of its {values.size} pixels. "
            "Replace them with 0, or make the PSF again."
        )
    if not values.any():
        raise InputError(
            f"The PSF {name} is all zero. If it was saved as integers, save it again as floats."
        )
    scaled = values / np.abs(values).max()
    if scaled.sum() <= NEGLIGIBLE * np.abs(scaled).sum():
        raise InputError(
            f"The PSF {name} has a sum of {values.sum():.3g}, but light must add up to more than "
            "zero. Give the image of a bright point, with no more than its background subtracted."
        )


def standardise(values: Floats) -> Floats:
    """Pad to odd sides, trim and normalise. Index `n // 2` stays the origin."""
    kernel = np.pad(values / np.abs(values).max(), [(0, 1 - n % 2) for n in values.shape])
    kernel = _trim(kernel)
    if kernel.ndim == 3 and len(kernel) == 1:
        kernel = kernel[0]
    return kernel / kernel.sum()


def with_axes(kernel: Floats, ndim: int) -> Floats:
    """A stack's PSF keeps three planes, even if it does not blur along z."""
    return kernel if kernel.ndim == ndim else np.pad(kernel[None], [(1, 1), (0, 0), (0, 0)])


def _trim(kernel: Floats) -> Floats:
    magnitude = np.abs(kernel)
    allowance = NEGLIGIBLE * kernel.sum() / kernel.ndim
    kept = []
    for axis, side in enumerate(kernel.shape):
        profile = project(magnitude, axis)
        from_both_ends = np.cumsum(profile + profile[::-1])[: side // 2]
        cut = np.count_nonzero(from_both_ends <= allowance)
        kept.append(slice(cut, side - cut))
    return kernel[tuple(kept)]


def project(values: Floats, axis: int) -> Floats:
    """The sum over every axis but one."""
    return values.sum(axis=tuple(other for other in range(values.ndim) if other != axis))


def offsets(half: int) -> Floats:
    """The pixel centres of a side of `2 * half + 1`, from the origin."""
    return np.arange(-half, half + 1, dtype=np.float64)


def kernel_digest(values: Floats, label: str = "") -> str:
    """A hash of the values to a millionth of their peak.

    Their last bits depend on the CPU, and a job may be resumed on another machine.
    """
    levels = np.rint(values * (2**20 / values.max())).astype("<i8")
    return hashlib.sha256(f"{label}{values.shape}".encode() + levels.tobytes()).hexdigest()
