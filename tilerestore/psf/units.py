"""Lengths, in pixels or in a physical unit. Physical lengths are held in micrometres."""

import math
import re
from dataclasses import dataclass

from tilerestore.errors import InputError, unknown

Voxel = tuple[float | None, float | None, float | None]
"""Micrometres along z, y and x; None where unknown."""

_SYMBOLS = {"nm": 1e-3, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6, "km": 1e9}
_OME_UNITS = {
    "picometer": 1e-6,
    "angstrom": 1e-4,
    "nanometer": 1e-3,
    "micrometer": 1.0,
    "millimeter": 1e3,
    "centimeter": 1e4,
    "decimeter": 1e5,
    "meter": 1e6,
    "kilometer": 1e9,
    "inch": 25_400.0,
    "foot": 304_800.0,
    "yard": 914_400.0,
    "mile": 1_609_344_000.0,
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\W\d]*)")


@dataclass(frozen=True)
class Length:
    value: float
    physical: bool
    """Whether `value` is in micrometres rather than pixels."""


def split_quantity(text: str, name: str) -> tuple[float, str]:
    """The number and the unit, perhaps empty, of a text such as `461nm`."""
    # Both the micro sign and the Greek letter fold to the Greek letter.
    match = _QUANTITY.fullmatch(text.strip().casefold().replace("μ", "u"))
    if not match or not math.isfinite(float(match[1])):
        raise InputError(f"{name} is {text!r}. Give a finite number.")
    return float(match[1]), match[2]


def parse_length(text: str, name: str) -> Length:
    value, unit = split_quantity(text, name)
    if value < 0:
        raise InputError(f"{name} is {text}. Give a length that is not negative.")
    if unit in ("", "px"):
        return Length(value, physical=False)
    if unit not in _SYMBOLS:
        raise unknown("unit", unit, ["px", *_SYMBOLS])
    return Length(value * _SYMBOLS[unit], physical=True)


def micrometres(step: float, unit: str | None) -> float | None:
    """The size of a pixel whose unit is spelt as in OME-Zarr; None if that is not a length."""
    size = abs(step) * _OME_UNITS.get(unit or "", 0.0)
    return size if 0 < size < math.inf else None


def format_length(length: float) -> str:
    """Micrometres as text that `parse_length` reads, in the unit that suits them."""
    fitting = [unit for unit in ("um", "mm", "m") if length >= _SYMBOLS[unit]]
    unit = fitting[-1] if fitting else "nm" if length else "um"
    return f"{length / _SYMBOLS[unit]:.6g}{unit}"


def format_voxel(sizes: tuple[float | None, ...]) -> str:
    return " × ".join("?" if size is None else format_length(size) for size in sizes)
