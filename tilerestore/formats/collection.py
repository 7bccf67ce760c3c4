"""All the images of one file: the fields of a plate, or the positions of an acquisition."""

import contextlib
import re
from dataclasses import dataclass

from tilerestore.errors import collect_warnings
from tilerestore.formats.base import FileSource
from tilerestore.formats.registry import open_source, reading
from tilerestore.formats.zarr.images import list_images, require_node
from tilerestore.formats.zarr.plates import Plate, read_plate
from tilerestore.formats.zarr.source import checked_metadata, open_listed
from tilerestore.storage.documents import is_node
from tilerestore.storage.locations import Location


@dataclass(frozen=True)
class Collection:
    location: Location
    axes: str | None
    names: tuple[str, ...]
    """In a zarr store, the images' paths. A name may be empty."""
    is_zarr: bool = False
    plate: Plate | None = None

    @classmethod
    def at(cls, location: Location, axes: str | None) -> "Collection":
        with reading(location):
            if is_node(location):
                with checked_metadata(location):
                    plate, paths = (
                        read_plate(location),
                        list_images(location, require_node(location)),
                    )
                return cls(location, axes, tuple(paths), True, plate)
        with (
            collect_warnings(),
            contextlib.closing(open_source(location, series=0, axes=axes)) as first,
        ):
            return cls(location, axes, tuple(first.series))

    def open(self, index: int) -> FileSource:
        if not self.is_zarr:
            return open_source(self.location, series=index, axes=self.axes)
        with reading(self.location):  # `open_source` would list every well again.
            return open_listed(self.location, self.names[index], self.axes)

    def title(self, index: int) -> str:
        return self.names[index] or f"series {index}"

    def file_names(self) -> list[str]:
        """A text for each image that is safe in a file's name: its own name, or else its number."""
        names = [re.sub(r"[^\w+-]+", "_", name).strip("_")[:80] for name in self.names]
        if all(names) and len({name.casefold() for name in names}) == len(names):
            return names
        return [str(index).zfill(len(str(len(names) - 1))) for index in range(len(names))]
