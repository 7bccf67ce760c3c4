"""Which tasks of a stage are finished. A task is recorded only after its data is stored."""

import contextlib
import itertools
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tilerestore.runtime.executors import Executor, results_of
from tilerestore.storage import checksums
from tilerestore.storage.locations import Location

FLUSH_SECONDS = 1.0
"""An object store cannot append, so a new journal object is written this often."""
ENTRIES_AT_ONCE = 4096
ENTRIES_PER_TASK = 16

# If the process was killed while writing a line, that line has no semicolon.
_LINE = re.compile(rb"^(\d+) (\d+)((?: [\w./-]+=\w+)*);$", re.MULTILINE)


class Entry(NamedTuple):
    number: int
    clipped: int
    files: str
    """` KEY=CHECKSUM` for each file that the task wrote. The first release recorded none."""


@dataclass(frozen=True)
class Keys:
    """Names a job's files in a way that survives a move of its folder."""

    work: Location
    image: Location
    """The folder of the output's chunks, which need not lie in `work`."""

    def text(self, written: Mapping[Location, str]) -> str:
        return "".join(f" {self._key(str(file))}={value}" for file, value in written.items())

    def are_intact(self, text: str) -> bool:
        pairs = (pair.split("=") for pair in text.split())
        return all(checksums.is_intact(self._file(key), value) for key, value in pairs)

    def _key(self, file: str) -> str:
        file, work, image = (str(p).replace("\\", "/") + "/" for p in (file, self.work, self.image))
        key = file.removeprefix(work) if file.startswith(work) else f"image/{file[len(image) :]}"
        return key.rstrip("/")

    def _file(self, key: str) -> Location:
        folder, _, rest = key.partition("/")
        return self.image / rest if folder == "image" else self.work / key


class Journal:
    """A folder of text files with a line `TASK CLIPPED_PIXELS KEY=CHECKSUM ...;` for each task."""

    def __init__(
        self, folder: Location, count: int, keys: Keys, still_ours: Callable[[], None]
    ) -> None:
        self.keys = keys
        self.clipped = 0
        self._folder = folder
        self._still_ours = still_ours
        self._finished = np.zeros(count, bool)
        self._pending: list[str] = []
        self._file = self._new_file()
        self._flushed = time.monotonic()

    def load(self, executor: Executor) -> int:
        """Take over earlier runs' tasks whose files are intact. Return how many others there are.

        After a power cut, a file that was renamed into place may be empty, short or missing.
        """
        damaged: set[int] = set()
        entries = self._entries()
        while batch := list(itertools.islice(entries, ENTRIES_AT_ONCE)):
            tasks = -(-len(batch) // ENTRIES_PER_TASK)
            verdicts = itertools.chain(*results_of(executor, _Verify(self.keys, batch), tasks))
            for entry, is_intact in zip(batch, verdicts, strict=True):
                if is_intact:
                    self._count(entry)
                else:
                    damaged.add(entry.number)
        return sum(not self._finished[number] for number in damaged)

    @property
    def finished(self) -> int:
        return int(np.count_nonzero(self._finished))

    def remaining(self) -> Iterator[int]:
        return (number for number in range(len(self._finished)) if not self._finished[number])

    def record(self, entry: Entry) -> None:
        self._count(entry)
        self._pending.append(f"{entry.number} {entry.clipped}{entry.files};\n")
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

    def _entries(self) -> Iterator[Entry]:
        for key in self._folder.walk():
            for line in _LINE.finditer((self._folder / key).read()):
                if int(line[1]) < len(self._finished):
                    yield Entry(int(line[1]), int(line[2]), line[3].decode())

    def _new_file(self) -> Location:
        return self._folder / f"{uuid.uuid4().hex}.txt"

    def _count(self, entry: Entry) -> None:
        if not self._finished[entry.number]:
            self._finished[entry.number] = True
            self.clipped += entry.clipped


@dataclass(frozen=True)
class _Verify:
    keys: Keys
    entries: Sequence[Entry]

    def __call__(self, number: int) -> list[bool]:
        own = self.entries[number * ENTRIES_PER_TASK : (number + 1) * ENTRIES_PER_TASK]
        return [self.keys.are_intact(entry.files) for entry in own]
