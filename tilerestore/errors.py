"""What the user is told when something is wrong."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The user can fix this, and the message says how."""


class RestoreWarning(UserWarning):
    """The run goes on, but something was assumed or the result deserves a look."""


def warn(message: str) -> None:
    warnings.warn(message, RestoreWarning, stacklevel=2)


def unknown(kind: str, value: object, choices: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest right one."""
    names = list(choices)
    nearest = difflib.get_close_matches(str(value).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {value!r}.{hint} Choose from: {', '.join(names)}.")
