"""The checksums of the chunk files that a task writes, by which a resumed job tests them."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from isal import isal_zlib

from tilerestore.storage.locations import Location

_written: ContextVar[dict[Location, str] | None] = ContextVar("written", default=None)


@contextlib.contextmanager
def recording() -> Iterator[dict[Location, str]]:
    """Collect the checksum of each file that this thread stores with `write`."""
    written: dict[Location, str] = {}
    token = _written.set(written)
    try:
        yield written
    finally:
        _written.reset(token)


def write(file: Location, data: bytes) -> None:
    file.write(data)
    if (written := _written.get()) is not None:
        written[file] = _checksum(data)


def is_intact(file: Location, checksum: str) -> bool:
    try:
        return _checksum(file.read()) == checksum
    except FileNotFoundError:
        return False


def _checksum(data: bytes) -> str:
    return f"{isal_zlib.crc32(data):08x}{len(data):x}"
