"""Units as files spell them, and as OME-Zarr does."""

import re

OME_SYMBOLS = {
    "angstrom": "Å",
    "picometer": "pm",
    "nanometer": "nm",
    "micrometer": "µm",
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
    "kilometer": "km",
    "inch": "in",
    "foot": "ft",
    "nanosecond": "ns",
    "microsecond": "µs",
    "millisecond": "ms",
    "second": "s",
    "minute": "min",
    "hour": "h",
    "day": "d",
}
METERS = {
    "angstrom": 1e-10,
    "picometer": 1e-12,
    "nanometer": 1e-9,
    "micrometer": 1e-6,
    "millimeter": 1e-3,
    "centimeter": 1e-2,
    "meter": 1.0,
    "kilometer": 1e3,
    "inch": 0.0254,
    "foot": 0.3048,
}
SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
}
_SPELLINGS = {
    **{symbol.lower(): name for name, symbol in OME_SYMBOLS.items()},
    **{form: name for name in OME_SYMBOLS for form in (name, f"{name}s")},
    **dict.fromkeys(("um", "μm", "micron", "microns", "micrometre"), "micrometer"),
    "sec": "second",
    "msec": "millisecond",
    "us": "microsecond",
    "hr": "hour",
}


def unit_name(text: object) -> str | None:
    """None for pixels, and for what is no known unit."""
    unescaped = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda m: chr(int(m[1], 16)), str(text))
    return _SPELLINGS.get(unescaped.strip().lower())


def convert(value: float, unit: str | None, target: str | None) -> float | None:
    """None where the one unit cannot be expressed in the other."""
    if unit == target:
        return value
    for sizes in (METERS, SECONDS):
        if unit in sizes and target in sizes:
            return float(f"{value * sizes[unit] / sizes[target]:.15g}")
    return None
