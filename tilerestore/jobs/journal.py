"""Which tasks of a stage are finished. A task is recorded only after its data is stored."""

import contextlib
import re
import time
import uuid
from collections.abc import Callable, Iterator

import numpy as np

from tilerestore.storage.locations import Location

FLUSH_SECONDS = 1.0
"""An object store cannot append, so a new journal object is written this often."""


class Journal:
    """A folder of text files with a line `TASK CLIPPED_PIXELS;` for each finished task."""

    def __init__(self, folder: Location, count: int, still_ours: Callable[[], None]) -> None:
        self._folder = folder
        self._still_ours = still_ours
        self._finished = np.zeros(count, bool)
        self._pending: list[str] = []
        self._file = self._new_file()
        self._flushed = time.monotonic()
        self.clipped = 0
        for key in folder.walk() if folder.exists() else ():
            # If the process was killed while writing a line, that line has no semicolon.
            for line in re.finditer(rb"^(\d+) (\d+);$", (folder / key).read(), re.MULTILINE):
                self._count(int(line[1]), int(line[2]))

    @property
    def finished(self) -> int:
        return int(np.count_nonzero(self._finished))

    def remaining(self) -> Iterator[int]:
        return (number for number in range(len(self._finished)) if not self._finished[number])

    def record(self, number: int, clipped: int) -> None:
        self._count(number, clipped)
        self._pending.append(f"{number} {clipped};\n")
        if self._folder.path or time.monotonic() - self._flushed > FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        lines, self._pending = "".join(self._pending).encode(), []
        if not lines:
            return
        self._still_ours()
        if path := self._file.path:
            with contextlib.suppress(FileExistsError):
                path.parent.mkdir(parents=True)
            with path.open("ab") as file:
                file.write(lines)
        else:
            self._new_file().write(lines)
        self._flushed = time.monotonic()

    def _new_file(self) -> Location:
        return self._folder / f"{uuid.uuid4().hex}.txt"

    def _count(self, number: int, clipped: int) -> None:
        if not self._finished[number]:
            self._finished[number] = True
            self.clipped += clipped
