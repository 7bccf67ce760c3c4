"""Converting between the axes of a file or array and our order, t-c-z-y-x."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window
from tilerestore.errors import InputError, warn
from tilerestore.formats.common.metadata import AXES, ImageInfo

SKIPPED = "-"
"""Stands for a stored axis of length 1 that is none of `AXES`."""

_SPELLINGS = {
    "t": "t time times frame frames timepoint date",
    "c": "c s ch channel channels band bands sample samples color colour rgb rgba wavelength",
    "z": "z depth plane planes slice slices",
    "y": "y row rows lat latitude northing",
    "x": "x col cols column columns lon long longitude easting",
}
MOST_BANDS = 16
"""Of a multispectral image. A longer last axis is suspect only if it is far the shortest."""
_LETTERS = {name: axis for axis, names in _SPELLINGS.items() for name in names.split()}


@dataclass(frozen=True)
class Layout:
    """What each stored axis means."""

    letters: str
    """One for each stored axis. Several `c` (channels of RGB samples) merge, the last fastest."""
    stored_shape: Shape
    guessed: str = ""

    @classmethod
    def ordered(cls, axes: str, shape: Shape) -> "Layout":
        """The layout that stores `axes` of a t-c-z-y-x `shape`, in that order."""
        kept = [(a, n) for a, n in zip(AXES, shape, strict=True) if a in axes + "yx" or n > 1]
        return cls("".join(a for a, _ in kept), tuple(n for _, n in kept))

    @property
    def axes(self) -> str:
        return "".join(dict.fromkeys(self.letters.replace(SKIPPED, "")))

    @property
    def shape(self) -> Shape:
        return self.expand(self.stored_shape)

    def expand(self, sizes: Sequence[int]) -> Shape:
        """Sizes along the stored axes (of a chunk, say) as sizes along t, c, z, y and x."""
        return tuple(math.prod(sizes[i] for i in self._places(axis)) for axis in AXES)

    def pick(self, values: Sequence[Any]) -> tuple[Any, ...]:
        """From five values in t-c-z-y-x order, pick those of the stored axes, in stored order."""
        return tuple(values[AXES.index(axis)] for axis in self.letters)

    def read(self, window: Window, fetch: Callable[[Window], NDArray[Any]]) -> NDArray[Any]:
        """A t-c-z-y-x window, from a function that reads a window of the stored array."""
        stored = [slice(0, 1) if a == SKIPPED else window[AXES.index(a)] for a in self.letters]
        outer, *inner = self._places("c") or [0]
        if not inner:
            return self.to_tczyx(fetch(tuple(stored)))
        channels, samples = window[1], math.prod(self.stored_shape[i] for i in inner)
        stored[outer] = slice(channels.start // samples, -(-channels.stop // samples))
        for place in inner:
            stored[place] = slice(0, self.stored_shape[place])
        first = channels.start % samples
        pixels = self.to_tczyx(fetch(tuple(stored)))
        return pixels[:, first : first + channels.stop - channels.start]

    def to_tczyx(self, array: Any) -> Any:
        """A NumPy or Dask array in stored order as five axes; a view where NumPy allows."""
        return array.transpose(self._order()).reshape(self.expand(array.shape))

    def from_tczyx(self, array: Any) -> Any:
        """The inverse of `to_tczyx`. Merged channel axes must be there whole."""
        order = self._order()
        sizes = [
            self.stored_shape[i]
            if self.letters[i] == SKIPPED or self.letters.count(self.letters[i]) > 1
            else array.shape[AXES.index(self.letters[i])]
            for i in order
        ]
        return array.reshape(sizes).transpose(np.argsort(order).tolist())

    def _places(self, axis: str) -> list[int]:
        return [i for i, letter in enumerate(self.letters) if letter == axis]

    def _order(self) -> list[int]:
        return [i for axis in SKIPPED + AXES for i in self._places(axis)]


def name_axes(
    shape: Sequence[int],
    names: Sequence[object] | None = None,
    axes: str | None = None,
    *,
    subject: object = "The image",
) -> Layout:
    """The layout of a stored array, from the user's `axes` or else its own `names`.

    A name is a letter or a word such as "band" or "lat"; any other (TIFF's Q and I, None) is
    guessed. `subject` names the file in errors.
    """
    shape = tuple(int(n) for n in shape)
    if len(shape) < 2 or min(shape) < 1:
        raise InputError(
            f"{subject} has shape {shape}, which is not that of an image. "
            "Give at least one pixel, on two or more axes."
        )
    if axes is not None:
        return Layout(_as_given(axes, shape, subject), shape)
    letters = [_LETTERS.get(str(name).lower()) for name in names or [None] * len(shape)]
    if any(letters.count(axis) > 1 for axis in "tzyx"):
        raise InputError(
            f"{subject} has axes {tuple(names or ())}, two of which mean the same. "
            "Say what each is with --axes, such as --axes CZYX."
        )
    return _with_guesses(letters, shape, subject)


def _as_given(axes: str, shape: Shape, subject: object) -> str:
    given = str(axes).lower()
    if set(given) - set(AXES + "s") or len(set(given)) < len(given) or not set("yx") <= set(given):
        raise InputError(
            f"--axes {axes!r} is not understood. Give Y, X and any of T, C (or S) and Z, "
            "once each and in stored order, such as ZYX or YXC."
        )
    given = given.replace("s", "c")
    if len(given) == len(shape):
        return given
    if len(given) == sum(n > 1 for n in shape):
        remaining = iter(given)
        return "".join(next(remaining) if n > 1 else SKIPPED for n in shape)
    raise InputError(
        f"--axes {axes} names {len(given)} axes, but {subject} has {len(shape)}: its shape is "
        f"{shape}. Give one letter for each."
    )


def _with_guesses(letters: list[str | None], shape: Shape, subject: object) -> Layout:
    """Unnamed axes take the free letters from the end: x, y, z, c, t."""
    if "x" not in letters and letters[-1] is None and len(shape) > 2:
        _check_last_axis(shape, subject)
    free = [axis for axis in AXES if axis not in letters]
    unnamed = [i for i, letter in enumerate(letters) if letter is None]
    for place in [i for i in unnamed if shape[i] == 1][: max(0, len(unnamed) - len(free))]:
        letters[place] = SKIPPED
        unnamed.remove(place)
    if len(unnamed) > len(free):
        raise InputError(
            f"{subject} has shape {shape}: more axes than time, channel, z, y and x. "
            "Split it into images of at most these five."
        )
    guesses = free[len(free) - len(unnamed) :]
    for place, axis in zip(unnamed, guesses, strict=True):
        letters[place] = axis
    if "y" not in letters or "x" not in letters:
        raise InputError(
            f"{subject} (shape {shape}) names no y and x axes. "
            "Say which they are with --axes, such as --axes YX."
        )
    guessed = "".join(axis for axis in guesses if axis not in "yx")
    return Layout("".join(map(str, letters)), shape, guessed)


def _check_last_axis(shape: Shape, subject: object) -> None:
    """An unnamed last axis is taken for x. Object if it is more likely to hold the bands."""
    last, side = shape[-1], min(shape[-3:-1])
    remedy = (
        f"Say what the axes are: --axes {'TZYXC'[-len(shape) :]} if it is, or "
        f"--axes {AXES.upper()[-len(shape) :]} if not."
    )
    if last in (3, 4) and side > last:
        raise InputError(
            f"{subject} has shape {shape}, whose last axis looks like colour. {remedy}"
        )
    if side >= last * (2 if last <= MOST_BANDS else 4):
        warn(
            f"{subject} has shape {shape}. Its last axis was taken for x, but may be the bands. "
            + remedy
        )


def pixel_layout(info: ImageInfo) -> Layout:
    return Layout.ordered(info.axes, info.shape)


def mask_layout(info: ImageInfo) -> Layout:
    """All channels share one mask."""
    return Layout.ordered(info.axes.replace("c", ""), (info.shape[0], 1, *info.shape[2:]))


def mask_window(window: Window) -> Window:
    return (window[0], slice(0, 1), *window[2:])
