"""The interfaces that every format implements. All windows and arrays are t-c-z-y-x."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.storage.locations import Location


class Source(Protocol):
    """An image that any thread may read by window. Pickling keeps its path, not an open file."""

    @property
    def info(self) -> ImageInfo: ...

    @property
    def block(self) -> Shape:
        """The smallest box that a read decodes: a tile, strip or chunk. All 1s if uncompressed."""

    def read(self, window: Window) -> NDArray[Any]:
        """The pixels of a window inside the image, perhaps as a strided or read-only view."""

    def read_mask(self, window: Window) -> NDArray[Any] | None:
        """The stored mask (True: valid) with a channel axis of length 1, if `info.has_mask`."""


class FileSource(Source, Protocol):
    @property
    def series(self) -> Sequence[str]:
        """The name of each image in the file, this one included. A name may be empty."""

    def reduced(self, side: int) -> Source | None:
        """The coarsest stored pyramid level whose longer y-x side is at least `side`, if any."""

    def fingerprint(self) -> str:
        """A text that changes whenever the stored image changes."""

    def files(self) -> list[Location]:
        """The files or folders that the image is read from."""

    def facts(self) -> dict[str, str]:
        """How it is stored, for `tilerestore info`: format, codec, levels, other series."""

    def close(self) -> None:
        """Release the handles. A later read opens them again."""


@dataclass(frozen=True)
class Level:
    """One resolution of an output. Each halves the y and x of the one before, rounding up."""

    shape: Shape
    chunk: Shape
    shard: Shape | None = None
    """A multiple of `chunk` that is stored as one file."""


class Sink(Protocol):
    """An output that is being written. It pickles, and any process may write or rewrite a part."""

    def write(
        self, level: int, window: Window, pixels: NDArray[Any], mask: NDArray[Any] | None
    ) -> None:
        """Store whole shards (or chunks), each atomically. The mask is stored with channel 0."""

    def read_back(self, level: int) -> Source: ...

    def finish(self, provenance: Mapping[str, Any]) -> Location:
        """Write the metadata or export the file. Return the finished output, still to be moved."""


class OutputFormat(Protocol):
    """A kind of output. An option that the user left out is None."""

    @property
    def is_folder(self) -> bool: ...

    def check(self, info: ImageInfo, compression: str | None, zarr_version: str | None) -> None:
        """Refuse an image that the format cannot hold, or an option that it would ignore."""

    def stored_levels(self, info: ImageInfo, levels: int, overviews: bool) -> int:
        """How many of the `levels` of the output must be written to its sink.

        `overviews` is False for a job that the first release began: it stored none for a COG.
        """

    def replaceable(self, location: Location) -> bool:
        """Whether `location` holds an output of this format, which may be overwritten."""

    def sink(
        self,
        folder: Location,
        info: ImageInfo,
        levels: Sequence[Level],
        *,
        level_count: int,
        compression: str | None,
        zarr_version: str | None,
        may_add_axis: bool = True,
    ) -> Sink:
        """A sink that keeps its chunks under `folder`, for an output of `level_count` levels.

        `may_add_axis` is False for a job that the first release began: a lone channel had none.
        """
