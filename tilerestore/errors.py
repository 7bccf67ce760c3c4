"""The package's errors and warnings."""

import contextlib
import difflib
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar


class InputError(ValueError):
    """An input or an option cannot be used. The message says what to change.

    Examples
    --------
    >>> try:
    ...     tilerestore.restore(np.ones((8, 8)), "gaussian:1", workers=0)
    ... except tilerestore.InputError as error:
    ...     print(error)
    `workers` is 0. Give a whole number from 1 to 4096.
    """


class TileError(RuntimeError):
    """A tile could not be restored, read or written. The message gives its position.

    Examples
    --------
    >>> np.save("scan.npy", np.random.default_rng(0).normal(100, 5, (64, 64)))
    >>> try:
    ...     report = tilerestore.restore_file("scan.npy", "scan.zarr", "delta", method="wiener")
    ... except tilerestore.TileError as error:
    ...     print(f"{error} The same call resumes the job.")
    """


class RestoreWarning(UserWarning):
    """The run continues, but something was assumed or the result should be checked.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     psf = tilerestore.psf_model("widefield:na=1.4,wavelength=520nm", voxel_size=0.1)
    >>> caught[0].category is tilerestore.RestoreWarning  # An oil objective was assumed.
    True
    """


def _show(message: str) -> None:
    warnings.warn(message, RestoreWarning, stacklevel=3)


_listener: ContextVar[Callable[[str], None]] = ContextVar("listener", default=_show)


def warn(message: str) -> None:
    _listener.get()(message)


@contextlib.contextmanager
def collect_warnings(*, pass_on: bool = False) -> Iterator[list[str]]:
    """Collect this thread's warnings without repeats. With `pass_on`, show them as well."""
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


@contextlib.contextmanager
def reword_warnings(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass this thread's warnings through `reword` before they are shown."""
    outer = _listener.get()
    token = _listener.set(lambda message: outer(reword(message)))
    try:
        yield
    finally:
        _listener.reset(token)


def unknown(kind: str, value: object, choices: Iterable[str]) -> InputError:
    """The error for a misspelt name, which suggests the closest valid one."""
    names = list(choices)
    spellings = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(value).lower(), spellings, n=1, cutoff=0.5)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {value!r}.{hint} Choose from: {', '.join(names)}.")


def truncated(subject: object, evidence: str) -> InputError:
    return InputError(
        f"{subject} is truncated or damaged: {evidence}. Copy or export the file again."
    )
