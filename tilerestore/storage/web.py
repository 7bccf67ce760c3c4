"""Files on a web server, which may or may not honour a Range header."""

import base64
import errno
import functools
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import IO, Any

import obstore
from obstore.exceptions import BaseError, NotSupportedError
from obstore.store import HTTPStore

from tilerestore.storage.remote import RETRIES, TIMEOUTS, Remote, size_and_stamp, status_of

_DOWNLOADS_KEPT = 16


@dataclass(frozen=True, repr=False)
class WebFile(Remote):
    """Read with GET alone, since a signed URL is signed for one method."""

    login: str = field(default="", repr=False)
    query: str = field(default="", repr=False)

    @property
    def is_writable(self) -> bool:
        return False

    def exists(self) -> bool:
        return self.is_file()

    def stat(self) -> tuple[int, str]:
        state = size_and_stamp(self._guarded(self._headers))
        _DOWNLOADS.drop_if_stale(self, state)
        return state

    def read(self, start: int = 0, length: int | None = None) -> bytes:
        return self._guarded(lambda: self._read(start, length))

    def walk(self) -> Iterator[str]:
        return iter(())

    def children(self) -> list[str]:
        return []

    def write(self, data: bytes) -> None:
        raise self._read_only()

    def upload(self, file: Path) -> None:
        raise self._read_only()

    def remove(self) -> None:
        raise self._read_only()

    def _read_only(self) -> OSError:
        return PermissionError(errno.EROFS, f"{self} is on a web server, which is only read from")

    def _store(self, *, patient: bool = False) -> Any:
        return _web_store(self.root, self.login, self.query, patient, os.getpid())

    def _headers(self) -> Any:
        try:
            return obstore.get(self._store(), self.key, options={"range": (0, 1)}).meta
        except BaseError as error:
            if not _ignored_range(error) and status_of(error) != 416:
                raise
        return obstore.get(self._store(), self.key).meta

    def _read(self, start: int, length: int | None) -> bytes:
        if (data := _DOWNLOADS.read(self, start, length)) is not None:
            return data
        try:
            return self._get(self._store(), start, length)
        except BaseError as error:
            if not _ignored_range(error):
                raise
        whole = functools.partial(obstore.get, self._store(patient=True), self.key)
        return _DOWNLOADS.read(self, start, length, whole) or b""


def _ignored_range(error: Exception) -> bool:
    return isinstance(error, NotSupportedError) or "Received non-partial response" in str(error)


@functools.lru_cache(maxsize=16)
def _web_store(root: str, login: str, query: str, patient: bool, _process: int) -> HTTPStore:
    client: Any = TIMEOUTS | {"allow_http": root.startswith("http:")}
    if patient:  # the limit is on a whole request, and this one brings a whole file
        client["timeout"] = timedelta(days=1)
    if login:
        pair = login if ":" in login else f"{login}:"
        client["default_headers"] = {"Authorization": b"Basic " + base64.b64encode(pair.encode())}
    url = f"{root}/?{query}" if query else root
    return HTTPStore(url, client_options=client, retry_config=RETRIES)


class _Downloads:
    """Temporary copies of the last few files whose server would send them only whole."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._files: dict[WebFile, tuple[tuple[int, str], IO[bytes]]] = {}

    def read(
        self, source: WebFile, start: int, length: int | None, get: Callable[[], Any] | None = None
    ) -> bytes | None:
        """None if there is no copy, nor a `get` to make one."""
        with self._lock:
            if source not in self._files:
                if get is None:
                    return None
                self._download(source, get())
            (size, _), file = self._files[source] = self._files.pop(source)
            file.seek(start if start >= 0 else max(0, size + start))
            return file.read(-1 if length is None else length)

    def drop_if_stale(self, source: WebFile, state: tuple[int, str]) -> None:
        with self._lock:
            if source in self._files and self._files[source][0] != state:
                self._files.pop(source)[1].close()

    def _download(self, source: WebFile, response: Any) -> None:
        state, file = size_and_stamp(response.meta), tempfile.TemporaryFile()  # noqa: SIM115
        file.writelines(response.stream())
        self._files[source] = state, file
        if len(self._files) > _DOWNLOADS_KEPT:
            self._files.pop(next(iter(self._files)))[1].close()


_DOWNLOADS = _Downloads()
