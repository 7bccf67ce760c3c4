"""Files and folders, on a disk or in an object store."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path


class Location(ABC):
    """A file or folder. It pickles, and its `str` is a path or URL with no credential in it.

    Failures are `OSError`s: `FileNotFoundError` for what is missing.
    """

    @property
    @abstractmethod
    def path(self) -> Path | None:
        """The absolute path, if this is on a disk."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def __truediv__(self, key: str) -> "Location": ...

    @abstractmethod
    def sibling(self, name: str) -> "Location": ...

    @abstractmethod
    def exists(self) -> bool:
        """Whether this is a file, or a folder (in an object store: a prefix with objects)."""

    @abstractmethod
    def stat(self) -> tuple[int, str]:
        """A file's size, and a stamp that changes with its content."""

    @abstractmethod
    def read(self, start: int = 0, length: int | None = None) -> bytes: ...

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Replace the file at one stroke, making its folders."""

    @abstractmethod
    def walk(self) -> Iterator[str]:
        """The keys of all files below this folder, with `/` between their parts."""

    @abstractmethod
    def copy_to(self, target: "Location") -> None:
        """Copy a file of any size in flat memory, between kinds of storage too."""

    @abstractmethod
    def remove(self) -> None:
        """Delete the file, or the folder with all that is in it. A missing one is no error."""
