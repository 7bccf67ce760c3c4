"""Progress on stderr: a bar on a terminal, and an occasional line in a log."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from tilerestore.core.units import time_text

LOG_SECONDS = 30
LAST_SHARE = 0.99
"""A task that has made its last iteration must still store its result."""

_Show = Callable[[int, float], None]
"""Takes the tiles that are done, and that number plus the shares of the running ones."""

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


_reporter: ContextVar[Callable[[float], None]] = ContextVar("reporter", default=lambda _: None)


def report_share(share: float) -> None:
    """Tell the display, if there is one, how much of this thread's task is done."""
    _reporter.get()(share)


def current_reporter() -> Callable[[float], None]:
    return _reporter.get()


@contextlib.contextmanager
def reporting_to(
    reporter: Callable[[float], None], part: int = 0, parts: int = 1
) -> Iterator[None]:
    """Send this thread's shares to `reporter`, as one of a task's equal parts."""
    token = _reporter.set(lambda share: reporter((part + share) / parts))
    try:
        yield
    finally:
        _reporter.reset(token)


@contextlib.contextmanager
def progress(
    name: str, total: int, finished: int, quiet: bool, callback: ProgressCallback | None = None
) -> Iterator[Callable[[], None]]:
    """Track one stage of a job. Yields the function that a task's thread calls when it ends."""
    tell, lock = callback or (lambda *_: None), threading.Lock()
    shares: dict[int, float] = {}
    tell(name, finished, total)
    with _display(name, total, finished, quiet) as show:

        def report(share: float) -> None:
            with lock:
                thread = threading.get_ident()
                shares[thread] = max(shares.get(thread, 0), min(share, LAST_SHARE))
                show(finished, finished + sum(shares.values()))

        def advance() -> None:
            nonlocal finished
            with lock:
                finished += 1
                shares.pop(threading.get_ident(), None)
                show(finished, finished + sum(shares.values()))
            tell(name, finished, total)

        with reporting_to(report):
            yield advance


@contextlib.contextmanager
def _display(name: str, total: int, finished: int, quiet: bool) -> Iterator[_Show]:
    if quiet or finished == total:
        yield lambda *_: None
    elif sys.stderr.isatty():
        with _bar(name, total, finished) as show:
            yield show
    else:
        yield _Log(name, total, finished).show


@contextlib.contextmanager
def _bar(name: str, total: int, finished: int) -> Iterator[_Show]:
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description:<10}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[tiles]}/{task.total}"),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    terminal = console.Console(stderr=True)
    with progress.Progress(*columns, console=terminal, refresh_per_second=4) as bars:
        bar = bars.add_task(name, total=total, completed=finished, tiles=finished)
        yield lambda tiles, work: bars.update(bar, completed=work, tiles=tiles)


class _Log:
    def __init__(self, name: str, total: int, finished: int) -> None:
        self._name, self._total, self._first = name, total, finished
        self._start = self._logged = time.monotonic()
        say(f"{name}: {finished}/{total} tiles")

    def show(self, tiles: int, work: float) -> None:
        now, left = time.monotonic(), self._total - work
        if work == self._first or (left and now - self._logged < LOG_SECONDS):
            return
        self._logged, spent = now, now - self._start
        remaining = time_text(spent * left / (work - self._first))
        share = f"{math.floor(100 * work / self._total)}%"
        when = f"{share}, about {remaining} left" if left else f"in {time_text(spent)}"
        say(f"{self._name}: {tiles}/{self._total} tiles, {when}")
