"""Work off the interface's thread, with its progress, warnings and errors."""

import threading
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from queue import SimpleQueue
from typing import Any

import tilerestore

_running: ContextVar["Task | None"] = ContextVar("running", default=None)


class Cancelled(Exception):
    pass


class Task:
    """Runs `work(task)` on a thread. The interface reads the attributes, and is never called."""

    def __init__(self, work: Callable[["Task"], Any]) -> None:
        self.messages: SimpleQueue[str] = SimpleQueue()
        self.progress = ("fitting", 0, 0)
        self.command = ""
        self.result: Any = None
        self.error: Exception | None = None
        self.cancelled = False
        _route_warnings()
        self.thread = threading.Thread(target=self._run, args=(work,), daemon=True)
        self.thread.start()

    def cancel(self) -> None:
        self.cancelled = True

    def check(self) -> None:
        if self.cancelled:
            raise Cancelled

    def advance(self, stage: str, done: int = 0, total: int = 0) -> None:
        self.progress = (stage, done, total)
        self.check()

    def _run(self, work: Callable[["Task"], Any]) -> None:
        _running.set(self)
        try:
            self.result = work(self)
        except Exception as error:
            self.error = error


def error_text(error: Exception) -> str:
    ours = isinstance(error, tilerestore.InputError | tilerestore.TileError)
    return f"Error: {error}" if ours else f"Error: {type(error).__name__}: {error}"


class _Router:
    """Gives a task its own warnings. `catch_warnings` would take those of every thread."""

    def __init__(self, show: Callable[..., None]) -> None:
        self._show = show

    def __call__(self, message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        task = _running.get()
        if task and issubclass(category, tilerestore.RestoreWarning):
            task.messages.put(f"Warning: {message}")
        else:
            self._show(message, category, *rest, **named)


def _route_warnings() -> None:
    warnings.simplefilter("always", tilerestore.RestoreWarning)
    if not isinstance(warnings.showwarning, _Router):
        warnings.showwarning = _Router(warnings.showwarning)
