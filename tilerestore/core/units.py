"""Units of length and time, and sizes, times and positions as people read them."""

import re
from collections.abc import Sequence

from tilerestore.core.windows import Window

LENGTHS = {
    "angstrom": ("Å", 1e-10),
    "picometer": ("pm", 1e-12),
    "nanometer": ("nm", 1e-9),
    "micrometer": ("µm", 1e-6),
    "millimeter": ("mm", 1e-3),
    "centimeter": ("cm", 1e-2),
    "meter": ("m", 1.0),
    "kilometer": ("km", 1e3),
    "inch": ("in", 0.0254),
    "foot": ("ft", 0.3048),
}
"""By the name that OME-Zarr uses: the symbol that OME-XML uses, and the size in metres."""
TIMES = {
    "nanosecond": ("ns", 1e-9),
    "microsecond": ("µs", 1e-6),
    "millisecond": ("ms", 1e-3),
    "second": ("s", 1.0),
    "minute": ("min", 60.0),
    "hour": ("h", 3600.0),
    "day": ("d", 86400.0),
}
"""The same, with the size in seconds."""
_SPELLINGS = {
    **{
        spelling: name
        for name, (symbol, _) in (LENGTHS | TIMES).items()
        for spelling in (name, f"{name}s", symbol.lower())
    },
    **dict.fromkeys(("um", "μm", "micron", "microns", "micrometre"), "micrometer"),
    "sec": "second",
    "msec": "millisecond",
    "us": "microsecond",
    "hr": "hour",
}


def unit_name(text: object) -> str | None:
    """The name of a unit, however a file spells it. None for pixels and for unknown units."""
    unescaped = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda m: chr(int(m[1], 16)), str(text))
    return _SPELLINGS.get(unescaped.strip().lower())


def unit_symbol(name: str) -> str:
    return (LENGTHS | TIMES)[name][0]


def convert(value: float, unit: str | None, target: str | None) -> float | None:
    """None if the units are not both lengths or both times."""
    if unit == target:
        return value
    for table in (LENGTHS, TIMES):
        if unit in table and target in table:
            return float(f"{value * table[unit][1] / table[target][1]:.15g}")
    return None


def size_text(count: float) -> str:
    units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]
    while count >= 1000 and len(units) > 1:
        count, units = count / 1024, units[1:]
    return f"{count:.{int(count < 10 and units[0] != 'B')}f} {units[0]}"


def time_text(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def window_text(window: Window, axes: str) -> str:
    """A t-c-z-y-x window as `--region` takes it."""
    spans = zip("tczyx", window, strict=True)
    return ",".join(f"{axis}={s.start}:{s.stop}" for axis, s in spans if axis in axes)
