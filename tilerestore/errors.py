"""What the user is told when something is wrong."""

import contextlib
import difflib
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar


class InputError(ValueError):
    """The user can fix this, and the message says how."""


class TileError(RuntimeError):
    """A tile could not be restored. The message gives its position."""


class RestoreWarning(UserWarning):
    """The run goes on, but something was assumed or the result deserves a look."""


def _show(message: str) -> None:
    warnings.warn(message, RestoreWarning, stacklevel=3)


_listener: ContextVar[Callable[[str], None]] = ContextVar("listener", default=_show)


def warn(message: str) -> None:
    _listener.get()(message)


@contextlib.contextmanager
def collect_warnings(*, pass_on: bool = False) -> Iterator[list[str]]:
    """This thread's warnings, once each, to travel from a worker or to go into a report."""
    messages: list[str] = []
    outer = _listener.get()

    def listen(message: str) -> None:
        if message not in messages:
            messages.append(message)
            if pass_on:
                outer(message)

    token = _listener.set(listen)
    try:
        yield messages
    finally:
        _listener.reset(token)


def unknown(kind: str, value: object, choices: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest right one."""
    names = list(choices)
    spellings = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(value).lower(), spellings, n=1, cutoff=0.5)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {value!r}.{hint} Choose from: {', '.join(names)}.")


def truncated(subject: object, evidence: str) -> InputError:
    return InputError(
        f"{subject} is truncated or damaged: {evidence}. Copy or export the file again."
    )
