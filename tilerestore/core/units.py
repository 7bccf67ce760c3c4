"""Sizes, times and positions as people read them."""

from collections.abc import Sequence

from tilerestore.core.windows import Window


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
