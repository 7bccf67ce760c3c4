"""Files and folders, on a disk or in an object store."""

import contextlib
import errno
import os
import re
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tilerestore.errors import InputError

TEMPORARY_SUFFIX = ".tmp"
"""Ends the name of a file that is being written. A kill can leave one behind."""
IN_USE_PAUSES = (0.05, 0.2, 0.75)
"""A virus scanner or a search index holds a new file open for a moment."""
_DISK_FULL = ("ENOSPC", "EDQUOT", "WSAEDQUOT", "EFBIG")
_IN_USE = (5, 32, 33)
"""The errors of Windows for a file that is open: access denied, sharing and lock violation."""


class Location(ABC):
    """A file or folder. It pickles, and its `str` is a path or URL with no credential in it.

    Failures are `OSError`s: `FileNotFoundError` for what is missing.
    """

    @property
    def is_writable(self) -> bool:
        """Whether this kind of storage takes writes at all."""
        return True

    @property
    @abstractmethod
    def path(self) -> Path | None:
        """The absolute path, if this is on a disk."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def __truediv__(self, key: str) -> "Location": ...

    @property
    @abstractmethod
    def parent(self) -> "Location": ...

    def sibling(self, name: str) -> "Location":
        return self.parent / name

    @abstractmethod
    def exists(self) -> bool:
        """Whether this is a file, or a folder (in an object store: a prefix with objects)."""

    def is_file(self) -> bool:
        try:
            self.stat()
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return False
        return True

    @abstractmethod
    def stat(self) -> tuple[int, str]:
        """A file's size, and a stamp that changes with its content."""

    @abstractmethod
    def read(self, start: int = 0, length: int | None = None) -> bytes:
        """Fewer bytes than `length` where the file ends. A negative `start` counts from its end."""

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Replace the file atomically, making its folders."""

    @abstractmethod
    def walk(self) -> Iterator[str]:
        """The keys of all files below this folder, with `/` between their parts."""

    @abstractmethod
    def children(self) -> list[str]:
        """The sorted names of the files and folders in this folder; none if it is not one."""

    @abstractmethod
    def copy_to(self, target: "Location") -> None:
        """Copy a file of any size in constant memory, to any kind of storage."""

    @abstractmethod
    def upload(self, file: Path) -> None:
        """Replace this file atomically with a copy of one on the disk."""

    @abstractmethod
    def remove(self) -> None:
        """Delete the file, or the folder with all that is in it. A missing one is no error."""


@dataclass(frozen=True)
class LocalPath(Location):
    """On a disk. It holds a `str`, since a `Path` costs more to build than a chunk to write."""

    absolute: str

    def __str__(self) -> str:
        return self.absolute

    @property
    def path(self) -> Path:
        return Path(self.absolute)

    @property
    def name(self) -> str:
        return os.path.basename(self.absolute)

    def __truediv__(self, key: str) -> "LocalPath":
        return LocalPath(os.path.join(self.absolute, key)) if key else self

    @property
    def parent(self) -> "LocalPath":
        return LocalPath(os.path.dirname(self.absolute))

    def exists(self) -> bool:
        return os.path.exists(self.absolute)

    def is_file(self) -> bool:
        return os.path.isfile(self.absolute)

    def stat(self) -> tuple[int, str]:
        status = os.stat(self.absolute)
        return status.st_size, str(status.st_mtime_ns)

    def read(self, start: int = 0, length: int | None = None) -> bytes:
        with open(self.absolute, "rb") as file:
            if start:
                file.seek(start if start > 0 else max(0, file.seek(0, os.SEEK_END) + start))
            return file.read(length)

    def write(self, data: bytes) -> None:
        with self.replacing() as temporary, open(temporary, "wb") as file:
            file.write(data)

    @contextlib.contextmanager
    def replacing(self) -> Iterator[str]:
        """A temporary path to write to. On success it replaces this file; else it is deleted."""
        folder = os.path.dirname(self.absolute)
        if not os.path.isdir(folder):
            os.makedirs(folder, exist_ok=True)
        temporary = os.path.join(folder, os.urandom(8).hex() + TEMPORARY_SUFFIX)
        try:
            yield temporary
            move(temporary, self.absolute)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(temporary)
            raise

    def walk(self) -> Iterator[str]:
        for folder, _, names in os.walk(self.absolute):
            prefix = Path(folder).relative_to(self.absolute).as_posix() + "/"
            yield from (prefix.removeprefix("./") + name for name in names)

    def children(self) -> list[str]:
        return sorted(os.listdir(self.absolute)) if os.path.isdir(self.absolute) else []

    def copy_to(self, target: Location) -> None:
        target.upload(self.path)

    def upload(self, file: Path) -> None:
        with self.replacing() as temporary:
            shutil.copyfile(file, temporary)

    def remove(self) -> None:
        if os.path.isdir(self.absolute) and not os.path.islink(self.absolute):
            shutil.rmtree(self.absolute)
        else:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                os.unlink(self.absolute)


def move(
    source: str | os.PathLike[str], target: str | os.PathLike[str], subject: object = None
) -> None:
    """Rename atomically. Windows refuses while another program has a file of either open."""
    for pause in (*IN_USE_PAUSES, None):
        try:
            os.replace(source, target)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
            if pause is None:
                raise InputError(
                    f"Cannot replace {subject or target}: it is open in another program, or"
                    " read-only. Close it, and run the same command again."
                ) from error
            time.sleep(pause)


def is_disk_full(error: OSError) -> bool:
    """NumPy reports a short write in words alone, with no number."""
    is_short = error.errno is None and re.fullmatch(r"\d+ requested and \d+ written", str(error))
    return bool(is_short) or errno.errorcode.get(error.errno or 0) in _DISK_FULL


def flush(place: Location) -> None:
    """Wait until a file on a disk, or each file in a folder, would survive a power cut."""
    if place.path is None:
        return
    for key in place.walk() if place.path.is_dir() else [""]:
        with open(str(place / key), "r+b") as file:  # Windows flushes only what it may write.
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some disks cannot.
                    raise


def partial_of(output: Location) -> Location:
    """The folder in which a job for this output lives until it is whole."""
    return output.sibling(output.name + ".partial")
