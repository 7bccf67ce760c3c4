"""Parsers of option values, which arrive as command-line text, TOML or Python objects.

Each raises ValueError with what it expected; `table.parse` adds the option's name.
"""

import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

from tilerestore.errors import unknown, warn

Parser = Callable[[Any], Any]

BYTE_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12} | {
    "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40,
}  # fmt: skip
LARGEST_NUMBER = 1e100
"""Far above any measurement, and small enough that its square and cube are finite."""
MOST_NODES = 1024
FLAW_KINDS = ("hot", "empty", "saturated", "stripes")
OUTPUT_TYPES = (
    *(f"{kind}{bits}" for kind in ("uint", "int") for bits in (8, 16, 32, 64)),
    "float32",
    "float64",
)


def real(value: Any) -> float:
    try:
        if isinstance(value, bool):
            raise TypeError
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("a number") from None


def number(low: float = -math.inf, high: float = math.inf) -> Parser:
    """A finite number from `low` to `high`."""

    def parse(value: Any) -> float:
        parsed = real(value)
        if math.isfinite(parsed) and low <= parsed <= high:
            if abs(parsed) > LARGEST_NUMBER:
                raise ValueError(f"a number no larger than {LARGEST_NUMBER:g}")
            return parsed
        start = f" from {low:g}" if math.isfinite(low) else ""
        raise ValueError(f"a finite number{start}" + f" up to {high:g}" * math.isfinite(high))

    return parse


def integer(low: int, high: int) -> Parser:
    def parse(value: Any) -> int:
        text = isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d+\s*", value)
        exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if (text or exact) and low <= int(value) <= high:
            return int(value)
        raise ValueError(f"a whole number from {low} to {high}")

    return parse


def choice(kind: str, *names: str) -> Parser:
    def parse(value: Any) -> str:
        name = str(value).strip().lower().replace("_", "-")
        if name not in names:
            raise unknown(kind, value, names)
        return name

    return parse


def switch(value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise ValueError("true or false")
    return bool(value)


def text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("text that is not empty")
    return os.fspath(value)


def items(value: Any) -> list[Any]:
    """The parts of comma-separated text or of a sequence. A single value is one part."""
    if isinstance(value, str):
        return value.split(",")
    return list(value) if hasattr(value, "__iter__") else [value]


class PerChannel(tuple[Any, ...]):
    """Several PSFs, one for each channel in order."""


def psf(value: Any) -> Any:
    """One PSF, or a `PerChannel`. Lists of numbers, however deep, are one kernel."""

    def is_whole_psf(item: Any) -> bool:
        named = isinstance(item, str | os.PathLike) or hasattr(item, "kernel")
        return named or getattr(item, "ndim", 0) >= 2

    if not isinstance(value, list | tuple) or not any(map(is_whole_psf, value)):
        return value
    return PerChannel(value) if len(value) > 1 else value[0]


def tile(value: Any) -> tuple[int, ...]:
    sides = tuple(integer(1, 2**31)(side) for side in items(value))
    if not 1 <= len(sides) <= 3:
        raise ValueError("one side, or one for each axis: 32,512,512")
    thousands = isinstance(value, str) and re.fullmatch(r"(\d\d?),(\d{3})", value.strip())
    if thousands and (sides[0] <= 32 or thousands[2].startswith("0")):
        warn(
            f"The size {value} was read as {sides[0]} x {sides[1]} pixels. A comma separates axes:"
            f" write {thousands[1]}{thousands[2]} for one number."
        )
    return sides


def grid(value: Any) -> str | tuple[int, ...]:
    """`auto`, or the number of nodes along y and x, or z, y and x: `4x4`."""
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    parts = re.split("[xX×,]", value) if isinstance(value, str) else items(value)
    try:
        counts = tuple(map(integer(1, MOST_NODES), parts))
    except ValueError:
        counts = ()
    counts *= 2 if len(counts) == 1 else 1
    if len(counts) not in (2, 3) or math.prod(counts) > MOST_NODES:
        raise ValueError(f"auto, or rows and columns such as 4x4, for at most {MOST_NODES} nodes")
    return counts


def period(value: Any) -> tuple[int, int]:
    """Along y and x. 0, or None, stands for an axis along which nothing repeats."""
    try:
        parts = re.split("[x,]", value) if isinstance(value, str) else items(value)
        whole = (int(n) if isinstance(n, float) and n.is_integer() else n for n in parts)
        steps = [0 if n in (None, 0, "0") else integer(32, 2**31)(n) for n in whole]
    except ValueError:
        steps = []
    if len(steps) not in (1, 2) or not any(steps):
        raise ValueError("the step between fields as whole pixels, from 32: one number, or y,x")
    return steps[0], steps[-1]


def byte_count(value: Any) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *([kmgt]i?)?b?", str(value).strip().lower())
    if not match or not math.isfinite(float(match[1])):
        raise ValueError("a size such as 800MB or 2GiB")
    return int(float(match[1]) * BYTE_UNITS[match[2] or ""])


def bounds(value: Any) -> tuple[float, float]:
    ends = items(value.replace(":", ",") if isinstance(value, str) else value)
    if len(ends) == 2:
        low, high = (
            default if end is None or end == "" else real(end)
            for end, default in zip(ends, (-math.inf, math.inf), strict=True)
        )
        if low < high:
            return low, high
    raise ValueError("a lower and an upper limit, such as 0,4095 or 0,inf")


def neighbours(value: Any) -> str | tuple[tuple[int, ...], ...]:
    """The name of a neighbour set, or its offsets: `-1,0;0,-1`."""
    if isinstance(value, str) and "," not in value:
        return value
    if isinstance(value, str):
        value = [part.strip("() ") for part in re.split(r";|\)\s*,", value)]
    return tuple(tuple(map(integer(-64, 64), items(offset))) for offset in items(value))


def flaw_kinds(value: Any) -> tuple[str, ...]:
    """`all`, `none`, or some kinds: `hot,empty`."""
    names = {choice("kind of flaw", "all", "none", *FLAW_KINDS)(name) for name in items(value)}
    if "none" in names and len(names) > 1:
        raise ValueError("none alone, or the kinds of flaw without it")
    return tuple(kind for kind in FLAW_KINDS if names & {"all", kind}) or ("none",)


def mix(value: Any) -> tuple[tuple[str, float], ...]:
    """Methods and their weights: `sar=0.6,richardson-lucy=0.4`."""
    if isinstance(value, str):
        value = [part.split("=") for part in value.split(",")]
    pairs = items(value.items() if isinstance(value, Mapping) else value)
    if not pairs or any(not isinstance(pair, list | tuple) or len(pair) != 2 for pair in pairs):
        raise ValueError("methods and weights, such as sar=0.6,richardson-lucy=0.4")
    return tuple((str(name).strip(), number(0)(weight)) for name, weight in pairs)


def dtype(value: Any) -> str:
    import numpy as np

    try:
        name = np.dtype(value).name
    except TypeError:
        name = str(value)
    return choice("output type", *OUTPUT_TYPES)(name)


def series(value: Any) -> int | str:
    if isinstance(value, str) and not value.isdecimal():
        return value
    return integer(0, 2**31)(value)


def region(value: Any) -> dict[str, tuple[int | None, int | None]]:
    """Ranges by axis, from `y=0:4096,x=0:4096` or `{"y": (0, 4096), "x": slice(0, 4096)}`."""
    expected = ValueError("ranges of pixels by axis, such as y=0:4096,x=0:4096")
    if isinstance(value, str):
        pairs = [part.partition("=")[::2] for part in value.split(",")]
    elif isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        raise expected
    ranges: dict[str, tuple[int | None, int | None]] = {}
    for axis, span in pairs:
        if isinstance(span, slice) and span.step in (None, 1):
            span = (span.start, span.stop)
        ends = span.split(":") if isinstance(span, str) else items(span)
        try:
            parsed = [None if end in (None, "") else integer(0, 2**62)(end) for end in ends]
        except ValueError:
            raise expected from None
        if len(parsed) == 1 and parsed[0] is not None:
            parsed.append(parsed[0] + 1)
        name = str(axis).strip().lower()
        if len(parsed) != 2 or name in ranges:
            raise expected
        ranges[name] = (parsed[0], parsed[1])
    return ranges
