"""Byte ranges of a file, on a disk or behind a URL."""

import functools
import hashlib
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO, Self

import numpy as np
from numpy.typing import NDArray

from tilerestore.errors import truncated
from tilerestore.storage.locations import Location

HEADER_BLOCK = 1 << 15
"""Parsers read a few bytes at a time; a request for this many costs no more."""
CACHED_BLOCKS = 1024
LARGEST_GAP = 1 << 16
"""Two ranges this close, in bytes, are fetched in one request."""
LARGEST_REQUEST = 1 << 23


class Ranges:
    """Reads byte ranges of one file. Use it in a `with` block, from one thread."""

    def __init__(self, location: Location) -> None:
        self.location = location
        path = location.path
        self._file = None if path is None else io.FileIO(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            self._file.close()

    def read_into(self, target: NDArray[Any], offset: int) -> None:
        """Fill a contiguous array with the bytes from `offset` on."""
        rest = target.view(np.uint8).data.cast("B")
        while rest:
            count = self._read_some(rest, offset)
            if not count:
                raise truncated(self.location, f"it ends before byte {offset + len(rest):,}")
            rest, offset = rest[count:], offset + count

    def read_each(self, spans: Sequence[tuple[int, int]]) -> Iterator[bytes]:
        """The bytes of each (offset, count) in turn, with few requests."""
        for run in _runs(spans) if self._file is None else ([span] for span in spans):
            start = run[0][0]
            data = np.empty(sum(run[-1]) - start, np.uint8)
            self.read_into(data, start)
            for offset, count in run:
                yield data[offset - start : offset - start + count].tobytes()

    def _read_some(self, target: memoryview, offset: int) -> int:
        if self._file is None:
            data = self.location.read(offset, len(target))
            target[: len(data)] = data
            return len(data)
        if hasattr(os, "preadv"):
            return os.preadv(self._file.fileno(), [target], offset)
        self._file.seek(offset)
        return self._file.readinto(target) or 0


def _runs(spans: Sequence[tuple[int, int]]) -> Iterator[list[tuple[int, int]]]:
    run: list[tuple[int, int]] = []
    for offset, count in spans:
        if run and not (
            0 <= offset - sum(run[-1]) <= LARGEST_GAP
            and offset + count - run[0][0] <= LARGEST_REQUEST
        ):
            yield run
            run = []
        run.append((offset, count))
    if run:
        yield run


class _RemoteFile(io.RawIOBase):
    def __init__(self, location: Location) -> None:
        self.name = location.name
        self._location = location
        self._size = location.stat()[0]
        self._position = 0
        self._block = functools.lru_cache(CACHED_BLOCKS)(
            lambda start: location.read(start, min(HEADER_BLOCK, self._size - start))
        )

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        start, stop = self._position, min(self._position + len(target), self._size)
        if start >= stop:
            return 0
        if stop - start > HEADER_BLOCK:
            data = self._location.read(start, stop - start)
        else:
            first = start - start % HEADER_BLOCK
            blocks = b"".join(map(self._block, range(first, stop, HEADER_BLOCK)))
            data = blocks[start - first : stop - first]
        target[: len(data)] = data
        self._position += len(data)
        return len(data)


def open_stream(location: Location) -> BinaryIO:
    """The file as parsers want it: seekable, and cheap to read in small pieces."""
    path = location.path
    return _RemoteFile(location) if path is None else path.open("rb")  # type: ignore[return-value]


def fingerprint(files: Iterable[Location]) -> str:
    """A digest that changes when any of the files does, or when one comes or goes."""
    return hashlib.sha256(repr([file.stat() for file in files]).encode()).hexdigest()
