"""A source that notices when its file is replaced, since its header then describes other bytes."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from tilerestore.core.windows import Window
from tilerestore.errors import InputError
from tilerestore.formats.base import FileSource
from tilerestore.formats.common import records
from tilerestore.storage.documents import MARKERS, attributes_of, holds
from tilerestore.storage.locations import Location


class WatchedSource:
    def __init__(self, source: FileSource) -> None:
        self._source, self.info, self.block = source, source.info, source.block
        first, *others = source.files()
        self._files = [first, *(file for file in others if file.path)]  # Each URL costs a request.
        self._stamps = list(map(_stamp, self._files))

    def read(self, window: Window) -> NDArray[Any]:
        with self._checked():
            return self._source.read(window)

    def read_mask(self, window: Window) -> NDArray[Any] | None:
        with self._checked():
            return self._source.read_mask(window)

    @contextlib.contextmanager
    def _checked(self) -> Iterator[None]:
        """The check follows the read, so that it covers a change during the read as well."""
        try:
            yield
        except Exception:
            with contextlib.suppress(OSError):  # The read's own error then says more.
                self._check()
            raise
        self._check()

    def _check(self) -> None:
        for file, stamp in zip(self._files, self._stamps, strict=True):
            if _stamp(file) != stamp:
                raise InputError(f"{file} has changed since it was opened. Open it again.")


def _stamp(place: Location) -> object:
    """A zarr store may gain labels and attributes, as long as its image is described as before."""
    if holds(place, ""):
        return place.stat()
    described = [_description(node / name) for node in (place, place / "0") for name in MARKERS]
    if not any(described):
        place.is_file()  # Raises if access is refused.
    return json.dumps([described, attributes_of(place).get(records.ATTRIBUTE)], sort_keys=True)


def _description(marker: Location) -> dict[str, Any] | None:
    """A node's metadata, without what may change while its pixels stay the same."""
    try:
        document = json.loads(marker.read())
    except (FileNotFoundError, NotADirectoryError, PermissionError, ValueError):
        return None
    return {**document, "attributes": None} if "shape" in document else {"group": True}
