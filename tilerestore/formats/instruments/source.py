"""One image of an instrument's file as a source, whichever reader opens it."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window
from tilerestore.errors import InputError, collect_warnings, truncated
from tilerestore.formats.common.axes import Layout, name_axes
from tilerestore.formats.common.limits import check_dtype, check_shape
from tilerestore.formats.common.metadata import Channel, ImageInfo
from tilerestore.formats.common.ranges import fingerprint
from tilerestore.formats.common.series import choose_series, list_series
from tilerestore.formats.instruments.image import Contents, StoredImage
from tilerestore.storage.locations import Location

OPEN_FILES = 4
"""How many files a worker keeps open, so that it does not parse one for every task."""
_opening = threading.RLock()


def open_instrument(
    reader: str, location: Location, *, series: int | str | None = None, axes: str | None = None
) -> "InstrumentSource":
    """`reader` names a module of this package that has the function `read_contents`."""
    recipe = _Recipe(reader, str(location), fingerprint([location]), location)
    file = _File(recipe)
    try:
        names = tuple(name for name, _ in file.contents.images)
        index = choose_series(names, series, location)
        return InstrumentSource(recipe, file, index, names, axes)
    except BaseException:
        file.close()
        raise


@dataclass(frozen=True)
class _Recipe:
    reader: str
    name: str
    fingerprint: str
    location: Location = field(compare=False)


@contextlib.contextmanager
def _blaming(location: Location) -> Iterator[None]:
    """Each library has its own exceptions for a file that it cannot parse."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except ModuleNotFoundError as error:
        raise InputError(
            f"Reading {location} needs the package {error.name}, which is not installed. "
            'Install the readers: pip install "tilerestore[formats]"'
        ) from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise  # the disk's or the network's
        raise truncated(location, f"its reader says {str(error)[:300]!r}") from error


class _File:
    """An open file. Its handles are closed when nothing refers to it any more, at the latest."""

    def __init__(self, recipe: _Recipe) -> None:
        self._location = location = recipe.location
        if fingerprint([location]) != recipe.fingerprint:
            raise InputError(
                f"{location} has changed since it was opened. "
                "Wait until it is written, then start again."
            )
        self._images: dict[int, StoredImage] = {}
        with _blaming(location), contextlib.ExitStack() as handles:
            module = import_module(f"{__package__}.{recipe.reader}")
            self.contents: Contents = module.read_contents(location, handles)
            if not self.contents.images:
                raise InputError(f"{location} holds no image. Check that it is the right file.")
            self.close = weakref.finalize(self, handles.pop_all().close)

    def image(self, index: int) -> StoredImage:
        if index not in self._images:
            with _opening, _blaming(self._location):
                self._images[index] = self.contents.images[index][1]()
        return self._images[index]


_shared_file = functools.lru_cache(OPEN_FILES)(_File)


class InstrumentSource:
    def __init__(
        self, recipe: _Recipe, file: _File, index: int, series: tuple[str, ...], axes: str | None
    ) -> None:
        self._recipe, self._index, self.series = recipe, index, series
        self._file: _File | None = file
        self._is_copy = False
        self._format = file.contents.format
        image, location = file.image(index), recipe.location
        check_dtype(image.dtype, location)
        check_shape(image.shape, location)
        self._layout = name_axes(image.shape, image.names, axes, subject=location)
        self.info = _describe(image, self._layout, axes is not None, series[index], location)
        self.block: Shape = self._layout.expand(tuple(map(min, image.block, image.shape)))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_file": None, "_is_copy": True}

    @property
    def _image(self) -> StoredImage:
        if (file := self._file) is None:
            with _opening, collect_warnings():  # they were given when it was first opened
                file = self._file = (_shared_file if self._is_copy else _File)(self._recipe)
                file.image(self._index)
        return file.image(self._index)

    def read(self, window: Window) -> Array:
        image = self._image
        with _blaming(self._recipe.location):
            return self._layout.read(window, image.read).astype(self.info.dtype, copy=False)

    def read_mask(self, window: Window) -> Array | None:
        read = self._image.read_mask
        return None if read is None else read(window)

    def reduced(self, side: int) -> None:
        return None

    def fingerprint(self) -> str:
        return f"{fingerprint(self.files())}/{self._index}"

    def files(self) -> list[Location]:
        return [self._recipe.location]

    def facts(self) -> dict[str, str]:
        others = {"series": list_series(self.series)} if len(self.series) > 1 else {}
        return {"format": self._format, **others}

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None and not self._is_copy:
            file.close()


def _describe(
    image: StoredImage, layout: Layout, is_renamed: bool, name: str, location: Location
) -> ImageInfo:
    dtype = image.dtype.newbyteorder("=")
    info = ImageInfo(layout.shape, dtype, layout.axes, layout.guessed, name=name or None)
    info = replace(info, has_mask=image.read_mask is not None, **image.metadata)
    lost = {axis for axis in "tz" if axis not in layout.axes}
    if is_renamed:  # a step that the file gives for z is none for an axis that the user calls t
        pairs = zip(image.names, layout.letters, strict=True)
        moved = {old for old, new in pairs if old and old != new}
        if moved and info.has_mask:
            raise InputError(f"{location} has a mask, so --axes cannot rename its axes. Omit it.")
        lost |= moved
    if "c" in lost or len(info.channels) != info.shape[1]:
        info = replace(info, channels=(), samples=1)
    bits = info.significant_bits or 0
    return replace(
        info,
        guessed="" if is_renamed else info.guessed,
        scales={axis: scale for axis, scale in info.scales.items() if axis not in lost},
        channels=info.channels if any(c != Channel() for c in info.channels) else (),
        significant_bits=bits if 0 < bits < 8 * dtype.itemsize and dtype.kind != "f" else None,
    )
