"""Spell the options in a message as its reader writes them: flags, keywords or pipeline keys.

Messages throughout the package name options as flags. Each public function runs inside
`spelled_as`, which rewrites the errors and warnings that leave it.
"""

import contextlib
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import NamedTuple

from tilerestore.errors import InputError, TileError, reword_warnings
from tilerestore.methods.registry import METHODS
from tilerestore.options.table import OPTIONS, PSF_OPTIONS


class Syntax(NamedTuple):
    equals: str
    true: str


KEYWORDS = Syntax("=", "True")
PIPELINE_KEYS = Syntax(" = ", "true")

_COMMAND_OR_QUOTE = r"""`[^`\n]*`|(?<!\w)'[^'\n]*'(?!\w)|(?<!\w)"[^"\n]*"(?!\w)"""
_FLAG = r"(?<![^\s(])--(?P<name>[a-z][a-z-]*)(?![\w/\\-]|\.\w)"
# A value has a digit, a colon or an equals sign, is in capitals, a method or `all`. Prose is none.
_VALUE = rf"(?:[\w.+-]*[\d:=][\w.,:=+-]*(?<![.,:])|[A-Z]+\b|(?:all|{'|'.join(METHODS)})\b)"
_NUMBER = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")

_user_texts: ContextVar[set[str] | None] = ContextVar("user_texts", default=None)


def respell(
    message: str, syntax: Syntax, user_texts: Iterable[str] = (), flags: Collection[str] = ()
) -> str:
    """Rewrite the flags in a message, except those of the options named in `flags`.

    Commands in backticks, text in quotes and `user_texts` are left as they are.
    """
    options = OPTIONS | PSF_OPTIONS

    def rewrite(match: re.Match[str]) -> str:
        name, value = (match["name"] or "").replace("-", "_"), match["value"]
        if name not in options or name in flags:
            return match[0]
        if options[name].metavar is None:
            return f"{name}{syntax.equals}{syntax.true}" + match[0][len(name) + 2 :]
        if value is None:
            return f"`{name}`"
        return name + syntax.equals + (value if _NUMBER.fullmatch(value) else f'"{value}"')

    kept = [*map(re.escape, sorted(user_texts, key=len, reverse=True)), _COMMAND_OR_QUOTE]
    return re.sub("|".join([*kept, rf"{_FLAG}(?:[ =](?P<value>{_VALUE}))?"]), rewrite, message)


@contextlib.contextmanager
def spelled_as(syntax: Syntax, *arguments: object, flags: Collection[str] = ()) -> Iterator[None]:
    """Respell the errors and warnings of a block. Where blocks nest, the outermost decides.

    `arguments` are what the user passed in. Their text is never rewritten.
    """
    if _user_texts.get() is not None:
        keep_verbatim(*arguments)
        yield
        return
    texts = set(_texts_in(arguments))
    token = _user_texts.set(texts)
    try:
        with reword_warnings(lambda message: respell(message, syntax, texts, flags)):
            yield
    except (InputError, TileError) as error:
        error.args = (respell(str(error), syntax, texts, flags),)
        raise
    finally:
        _user_texts.reset(token)


def keep_verbatim(*values: object) -> None:
    """Protect user text that is found during a call, such as the files that a pattern matches."""
    if (texts := _user_texts.get()) is not None:
        texts.update(_texts_in(values))


def _texts_in(value: object) -> Iterator[str]:
    """The strings, and parts of paths, that could be mistaken for a flag."""
    if isinstance(value, str | os.PathLike):
        text = os.fsdecode(value)
        parts = re.split(r"[/\\]", os.path.abspath(text))
        yield from (part for part in (text, *parts) if "--" in part.rstrip("-"))
    elif isinstance(value, Mapping):
        yield from _texts_in(tuple(value.items()))
    elif isinstance(value, tuple):
        for item in value:
            yield from _texts_in(item)
