"""Lengths, in pixels or in a physical unit. Physical lengths are held in micrometres."""

import math
import re
from dataclasses import dataclass

from tilerestore.core.units import convert, unit_name
from tilerestore.errors import InputError, unknown

Voxel = tuple[float | None, float | None, float | None]
"""Micrometres along z, y and x; None where unknown."""

_SYMBOLS = {
    symbol: convert(1.0, unit_name(symbol), "micrometer") or 0.0
    for symbol in ("nm", "um", "mm", "cm", "m", "km")
}
"""Micrometres in each unit that a user may write."""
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


def parse_voxel(text: str | None) -> Voxel:
    """Parse "X" (which is also Y), "Y,X" or "Z,Y,X". Sizes with no unit are micrometres."""
    if text is None:
        return None, None, None
    sizes = [parse_length(part, "--voxel-size").value for part in text.split(",")]
    if len(sizes) > 3 or not all(sizes) or "px" in text:
        raise InputError(f"--voxel-size is {text!r}. Give it as in 130nm or 300nm,130nm,130nm.")
    return sizes[0] if len(sizes) == 3 else None, sizes[-2:][0], sizes[-1]


def format_length(length: float, digits: int = 6) -> str:
    """Micrometres as text that `parse_length` reads, in the unit that suits them."""
    fitting = [unit for unit in ("um", "mm", "m") if length >= _SYMBOLS[unit]]
    unit = fitting[-1] if fitting else "nm" if length else "um"
    return f"{float(f'{length / _SYMBOLS[unit]:.{digits}g}'):g}{unit}"


def format_voxel(sizes: tuple[float | None, ...]) -> str:
    return " x ".join("?" if size is None else format_length(size) for size in sizes)
