"""Picking one of the several images that a file may hold."""

from collections.abc import Sequence

from tilerestore.errors import InputError, warn

LISTED = 24
"""A plate may hold thousands, and the message must still fit on a screen."""


class PlateError(InputError):
    """No field of a plate is a fair default for a restoration."""


def choose_series(
    names: Sequence[str],
    series: int | str | None,
    subject: object,
    *,
    plate: bool = False,
    default: int = 0,
) -> int:
    """The index of the image that `series` names or counts, from 0."""
    if series is None:
        if len(names) > 1 and plate:
            raise PlateError(
                f"{subject} is a plate of {len(names)} images. "
                f"Restore it with --series all, or pick one with --series: {list_series(names)}."
            )
        if len(names) > 1:
            warn(
                f"{subject} holds {len(names)} images; using number {default}. "
                f"Restore each with --series all, or pick another with --series: "
                f"{list_series(names)}."
            )
        return default
    text = str(series)
    if text.isdecimal() and int(text) < len(names):
        return int(text)
    if names.count(text) == 1:
        return names.index(text)
    fault = "several images named" if text in names else "no series"
    raise InputError(f"{subject} has {fault} {series!r}. Choose from: {list_series(names)}.")


def list_series(names: Sequence[str]) -> str:
    shown = [f"{i} ({name})" if name else str(i) for i, name in enumerate(names[:LISTED])]
    rest = f" and so on, up to {len(names) - 1}" if len(names) > LISTED else ""
    return ", ".join(shown) + rest
