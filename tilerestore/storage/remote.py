"""What buckets and web locations share: keys, ranged reads, and errors that hold no secret."""

import errno
import os
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, Self, TypeVar

import obstore
from obstore.exceptions import BaseError, NotFoundError, PermissionDeniedError, UnauthenticatedError

from tilerestore.errors import InputError
from tilerestore.storage.locations import LocalPath, Location

T = TypeVar("T")

RETRIES: Any = {"max_retries": 3, "retry_timeout": timedelta(seconds=60)}
"""Few, so that a wrong address fails quickly. The engine retries whole tiles besides."""
TIMEOUTS = {"connect_timeout": timedelta(seconds=10), "timeout": timedelta(minutes=5)}
PIECE_BYTES = 16 << 20
"""A copy holds a few pieces of this size in memory."""
_BUSY = (408, 409, 425, 429)
"""The statuses under 500 that say "try again", not "no"."""


def tidy(key: str) -> str:
    return "/".join(part for part in key.split("/") if part not in ("", "."))


@dataclass(frozen=True, repr=False)
class Remote(Location):
    root: str
    key: str

    def __str__(self) -> str:
        return f"{self.root}/{self.key}"

    def __repr__(self) -> str:
        return f"<{self}>"

    @property
    def path(self) -> None:
        return None

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def parent(self) -> Self:
        return replace(self, key=self.key.rpartition("/")[0])

    def __truediv__(self, key: str) -> Self:
        return replace(self, key=tidy(f"{self.key}/{key}"))

    def copy_to(self, target: Location) -> None:
        if not isinstance(target, LocalPath):
            with tempfile.TemporaryDirectory(prefix="tilerestore-") as folder:
                copy = LocalPath(folder) / "copy"
                self.copy_to(copy)
                target.upload(copy.path)
            return
        with target.replacing() as temporary, open(temporary, "wb") as file:
            for start in range(0, self.stat()[0], PIECE_BYTES):
                file.write(self.read(start, PIECE_BYTES))

    def _get(self, store: Any, start: int, length: int | None) -> bytes:
        if length == 0:
            return b""
        span: Any = {"suffix": -start} if start < 0 else {"offset": start}
        if length is not None and start >= 0:
            span = (start, start + length)
        options: Any = {"range": span} if start or length else {}
        try:
            return obstore.get(store, self.key, options=options).bytes().to_bytes()[:length]
        except BaseError as error:
            if status_of(error) == 416 or "Wanted range starting at" in str(error):
                return b""  # the range begins past the end
            raise

    def _guarded(self, request: Callable[[], T]) -> T:
        try:
            return request()
        except InputError:
            raise
        except (BaseError, OSError, ValueError) as error:
            reworded = _as_os_error(error, self)
        raise reworded  # outside the handler, so that no traceback shows the original


def variables_like(*prefixes: str) -> dict[str, str]:
    return {name: text for name, text in os.environ.items() if name.startswith(prefixes) and text}


def no_credentials() -> Any:
    """The provider of a store that sends unsigned requests, so that it never looks for any."""
    raise PermissionError(errno.EACCES, "there are no credentials")


def size_and_stamp(meta: Any) -> tuple[int, str]:
    return meta["size"], f"{meta['e_tag']} {meta['last_modified']}"


def status_of(error: Exception) -> int | None:
    match = re.search(r"status code:? (\d{3})", str(error))
    return int(match[1]) if match else None


def _as_os_error(error: Exception, location: Location) -> OSError:
    """Reword obstore's error, which quotes the URL and the reply and so may hold secrets."""
    if isinstance(error, OSError) and error.errno is not None:
        return error  # the disk's, or one of ours
    status, text = status_of(error), str(error)
    if isinstance(error, FileNotFoundError | NotFoundError):
        status = 404
    elif isinstance(error, PermissionDeniedError | UnauthenticatedError):
        status = status or 403
    elif "redirect" in text.lower() and str(location).startswith("s3"):
        return OSError(errno.EIO, f"{location} is in another region; set AWS_REGION")
    code = re.search(r"<Code>([A-Za-z]{1,40})</Code>", text)
    timed_out = "timed out" in text.lower() or "TimedOut" in text
    return failure(location, status, code[1] if code else "", timed_out)


def failure(
    subject: object, status: int | None = None, code: str = "", timed_out: bool = False
) -> OSError:
    """The error for a server's reply, or for the lack of one."""
    reply = f" ({code or f'HTTP {status}'})" if code or status else ""
    if status in (404, 410):
        return FileNotFoundError(errno.ENOENT, f"{subject} does not exist{reply}")
    if status and 400 <= status < 500 and status not in _BUSY:
        return PermissionError(
            errno.EACCES, f"access to {subject} was refused{reply}; check the credentials"
        )
    if timed_out:
        return TimeoutError(errno.ETIMEDOUT, f"the request for {subject} timed out")
    reason = reply or " (no usable answer: check the address, the endpoint and the network)"
    return OSError(errno.EIO, f"the request for {subject} failed{reason}")
