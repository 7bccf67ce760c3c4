"""Progress on stderr: a bar on a terminal, and an occasional line in a log."""

import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Iterator

from tilerestore.core.units import time_text

LOG_SECONDS = 30

ProgressCallback = Callable[[str, int, int], object]
"""Takes the name of a stage, the number of its tiles that are done, and their total."""


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


_audiences: list[set[str]] = []
"""For each running job that is not quiet, what it has been told. Any thread may announce."""


@contextlib.contextmanager
def announcements(quiet: bool) -> Iterator[None]:
    """Show what is announced in this process, unless the job is quiet."""
    if not quiet:
        _audiences.append(set())
    try:
        yield
    finally:
        if not quiet:
            _audiences.pop()


def announce(message: str) -> None:
    """Explain a delay, once in a job."""
    for told in _audiences[:1]:
        if message not in told:
            told.add(message)
            say(message)


@contextlib.contextmanager
def progress(
    name: str, total: int, finished: int, quiet: bool, callback: ProgressCallback | None = None
) -> Iterator[Callable[[], None]]:
    """Track one stage of a job. Yields the function to call each time a task ends."""
    tell, counts = callback or (lambda *_: None), itertools.count(finished + 1)
    tell(name, finished, total)
    with _display(name, total, finished, quiet) as show:

        def advance() -> None:
            show()
            tell(name, next(counts), total)

        yield advance


@contextlib.contextmanager
def _display(name: str, total: int, finished: int, quiet: bool) -> Iterator[Callable[[], None]]:
    if quiet or finished == total:
        yield lambda: None
    elif sys.stderr.isatty():
        with _bar(name, total, finished) as advance:
            yield advance
    else:
        yield _Log(name, total, finished).advance


@contextlib.contextmanager
def _bar(name: str, total: int, finished: int) -> Iterator[Callable[[], None]]:
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description:<10}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    terminal = console.Console(stderr=True)
    with progress.Progress(*columns, console=terminal, refresh_per_second=4) as bars:
        bar = bars.add_task(name, total=total, completed=finished)
        yield lambda: bars.advance(bar)


class _Log:
    def __init__(self, name: str, total: int, finished: int) -> None:
        self._name, self._total = name, total
        self._first = self._finished = finished
        self._start = self._logged = time.monotonic()
        say(f"{name}: {finished}/{total} tiles")

    def advance(self) -> None:
        self._finished += 1
        now, left = time.monotonic(), self._total - self._finished
        if left and now - self._logged < LOG_SECONDS:
            return
        self._logged, spent = now, now - self._start
        remaining = spent * left / (self._finished - self._first)
        when = f"about {time_text(remaining)} left" if left else f"in {time_text(spent)}"
        say(f"{self._name}: {self._finished}/{self._total} tiles, {when}")
