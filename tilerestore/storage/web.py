"""Files on a web server, which may or may not honour a Range header."""

import errno
import re
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import IO, Self
from urllib.parse import quote, unquote

import httpx

from tilerestore.storage import http
from tilerestore.storage.remote import Remote, T, failure, tidy

_DOWNLOADS_KEPT = 16
_NO_DATE = datetime.fromtimestamp(0, UTC)
_JUST_NOW = timedelta(seconds=2)
_dates_are_made_up: dict[str, bool] = {}
"""For each server that has given the time of its reply as a file's date."""


@dataclass(frozen=True, repr=False)
class WebFile(Remote):
    """Read with GET alone, since a signed URL is signed for one method.

    Its `key` is the URL's path as it was given, with its percent-encoding.
    """

    login: str = field(default="", repr=False)
    query: str = field(default="", repr=False)

    def __str__(self) -> str:
        return f"{self.root}/{tidy(unquote(self.key))}"

    @property
    def name(self) -> str:
        return tidy(unquote(self.key)).rpartition("/")[2]

    @property
    def parent(self) -> Self:
        return replace(self, key=re.sub(r"(?i)(^|/|(?<=%2F))((?!%2F)[^/])*/*$", "", self.key))

    def __truediv__(self, key: str) -> Self:
        if not tidy(key):
            return self
        slash = "" if re.search(r"(?i)(^|/|%2F)$", self.key) else "/"
        return replace(self, key=self.key + slash + quote(tidy(key), safe="/!$&'()*+,;=:@"))

    @property
    def is_writable(self) -> bool:
        return False

    def exists(self) -> bool:
        return self.is_file()

    def stat(self) -> tuple[int, str]:
        size, tag, date, is_now = self._request("0-0", _header_facts)
        if is_now and self.root not in _dates_are_made_up:
            time.sleep(1.1)  # A new file keeps its date, and one that is made up moves on.
            *again, later, _ = self._request("0-0", _header_facts)
            _dates_are_made_up[self.root] = again == [size, tag] and later != date
        if is_now and _dates_are_made_up[self.root]:
            date = _NO_DATE
        stamp = f"{tag} {date}"
        _DOWNLOADS.drop_if_stale(self, size, stamp)
        return _DOWNLOADS.size(self, stamp) if size is None else size, stamp

    def read(self, start: int = 0, length: int | None = None) -> bytes:
        if length == 0:
            return b""
        if not start and length is None:
            return self._request(None, httpx.Response.read)
        if self not in _DOWNLOADS:
            last = "" if length is None else start + length - 1
            data = self._request(f"{start}-{last}" if start >= 0 else str(start), self._part)
            if data is not None:
                return data[:length]
            return _DOWNLOADS.read(self, self.stat()[1], start, length)
        return _DOWNLOADS.read(self, "", start, length)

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

    def _request(self, span: str | None, use: Callable[[httpx.Response], T]) -> T:
        url = f"{self.root}/{self.key}" + (f"?{self.query}" if self.query else "")
        return http.get(url, self.login, span, use, self)

    def _part(self, reply: httpx.Response) -> bytes | None:
        """The range that was asked for, or None if the server sends the file only whole."""
        if reply.status_code == 416:
            return b""
        sent = re.match(r"bytes (\d+)-(\d+)/(\d+)", reply.headers.get("Content-Range", ""))
        if reply.status_code != 206 or not sent or _is_encoded(reply):
            return None
        first, last, size = map(int, sent.groups())
        start, end = reply.request.headers["Range"].removeprefix("bytes=").split("-")
        asked = range(size)[
            slice(int(start), int(end or size) + 1) if start else slice(-int(end), None)
        ]
        if (first, last + 1) != (asked.start, asked.stop):
            return None
        if len(data := reply.read()) != len(asked):  # With no Content-Length, nothing else tells.
            raise failure(self)
        return data

    def download(self, file: IO[bytes]) -> None:
        def store(reply: httpx.Response) -> None:
            file.seek(0)
            file.truncate()
            file.writelines(reply.iter_bytes())

        self._request(None, store)


def _is_encoded(reply: httpx.Response) -> bool:
    return reply.headers.get("Content-Encoding", "identity") != "identity"


def _header_facts(reply: httpx.Response) -> tuple[int | None, str | None, datetime, bool]:
    """A file's size if it is given, its ETag, its date, and whether that is the reply's own."""
    headers = reply.headers
    is_whole = reply.status_code == 200
    size = headers.get("Content-Length" if is_whole else "Content-Range", "").rpartition("/")[2]
    if reply.status_code == 206 and headers.get("Content-Length") == "1":
        reply.read()  # Only then can the connection be used again.
    date = _date(headers.get("Last-Modified"), _NO_DATE)
    is_now = date > _date(headers.get("Date"), datetime.now(UTC)) - _JUST_NOW
    known = size.isdecimal() and not _is_encoded(reply)
    return int(size) if known else None, headers.get("ETag"), date, is_now


def _date(text: str | None, default: datetime) -> datetime:
    try:
        date = parsedate_to_datetime(text or "")
    except ValueError:
        return default
    return date.replace(tzinfo=date.tzinfo or UTC).astimezone(UTC)


class _Downloads:
    """Temporary copies of the last few files whose server sends no ranges, or tells no size."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._files: dict[WebFile, tuple[int, str, IO[bytes]]] = {}

    def __contains__(self, source: WebFile) -> bool:
        return source in self._files

    def size(self, source: WebFile, stamp: str) -> int:
        with self._lock:
            return self._copy(source, stamp)[0]

    def read(self, source: WebFile, stamp: str, start: int, length: int | None) -> bytes:
        with self._lock:
            size, _, file = self._copy(source, stamp)
            file.seek(start if start >= 0 else max(0, size + start))
            return file.read(-1 if length is None else length)

    def drop_if_stale(self, source: WebFile, size: int | None, stamp: str) -> None:
        with self._lock:
            copy = self._files.get(source)
            if copy and (copy[1] != stamp or size not in (None, copy[0])):
                self._files.pop(source)[2].close()

    def _copy(self, source: WebFile, stamp: str) -> tuple[int, str, IO[bytes]]:
        if source not in self._files:
            file = tempfile.TemporaryFile()  # noqa: SIM115
            source.download(file)
            self._files[source] = file.tell(), stamp, file
            if len(self._files) > _DOWNLOADS_KEPT:
                self._files.pop(next(iter(self._files)))[2].close()
        self._files[source] = self._files.pop(source)
        return self._files[source]


_DOWNLOADS = _Downloads()
