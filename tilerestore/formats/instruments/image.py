"""What the reader of one format provides: a list of images, and a way to read each."""

import contextlib
import itertools
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window, shape_of
from tilerestore.formats.common.axes import Layout
from tilerestore.formats.common.metadata import AXES, Scale
from tilerestore.formats.common.optics import number, positive
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate

PlaneReader = Callable[[int, slice, int, Window], Any]
"""Takes t, a span of channels, z and a y-x window. Returns one plane for each channel."""


@dataclass(frozen=True)
class StoredImage:
    shape: Shape
    names: Sequence[str | None]
    """Of the stored axes. None for an axis that the file does not name."""
    dtype: np.dtype[Any]
    read: Callable[[Window], Array]
    """Takes a window of the stored axes. Any thread may call it."""
    block: Shape
    """The smallest box that a read decodes."""
    metadata: Mapping[str, Any] = field(default_factory=dict)
    """Values for the fields of `ImageInfo`."""
    read_mask: Callable[[Window], Array] | None = None
    """Takes a t-c-z-y-x window, and returns an array with one channel."""

    @classmethod
    def of_planes(
        cls,
        shape: Shape,
        dtype: np.dtype[Any],
        read_planes: PlaneReader,
        block: Shape,
        metadata: Mapping[str, Any],
        read_mask: Callable[[Window], Array] | None = None,
    ) -> Self:
        """From a t-c-z-y-x `shape` and `block`. Axes t, c and z of length 1 are left out."""
        layout, dtype = Layout.ordered("yx", shape), dtype.newbyteorder("=")

        def read(stored: Window) -> Array:
            spans = dict(zip(layout.letters, stored, strict=True))
            t, c, z, *box = window = tuple(spans.get(axis, slice(0, 1)) for axis in AXES)
            pixels = np.empty(shape_of(window), dtype)
            for i, k in np.ndindex(pixels.shape[0], pixels.shape[2]):
                pixels[i, :, k] = read_planes(t.start + i, c, z.start + k, tuple(box))
            return pixels.reshape(shape_of(stored))

        names, block = list(layout.letters), layout.pick(block)
        return cls(layout.stored_shape, names, dtype, read, block, metadata, read_mask)


@dataclass(frozen=True)
class Contents:
    format: str
    images: Sequence[tuple[str, Callable[[], StoredImage]]]
    """The name of each image, and the function that opens it."""


def each_place(sizes: Mapping[str, int]) -> list[tuple[str, dict[str, int]]]:
    """Axes other than t, c, z, y and x make separate images. Return each one's name and indices."""
    places = [
        dict(zip(sizes, index, strict=True))
        for index in itertools.product(*map(range, sizes.values()))
    ]
    return [(" ".join(f"{a} {i}" for a, i in p.items() if sizes[a] > 1), p) for p in places]


def scales_of(
    steps: Mapping[str, Any], origins: Mapping[str, Any] | None = None
) -> dict[str, Scale]:
    """From micrometres along z, y and x, and seconds along t. A step of 0 is unknown."""
    return {
        axis: Scale(
            float(f"{step:.12g}"),
            number((origins or {}).get(axis)),
            "second" if axis == "t" else "micrometer",
        )
        for axis, value in steps.items()
        if (step := positive(value))
    }


def local_path(location: Location, handles: contextlib.ExitStack) -> Path:
    """For a library that reads only from a disk. A remote file is downloaded."""
    if location.path is not None:
        return location.path
    folder = handles.enter_context(tempfile.TemporaryDirectory(prefix="tilerestore-"))
    copy = Path(folder, "copy" + Path(location.name).suffix)
    location.copy_to(locate(copy))
    return copy
