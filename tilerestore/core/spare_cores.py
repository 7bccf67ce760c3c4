"""Lets one tile's loops use cores that would be idle. The result is the same with or without."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

LEAST_SHARE = 4
"""The fewest items per thread. With fewer, the overhead outweighs the gain."""

_lent: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar("lent", default=(None, 0))


@contextlib.contextmanager
def lend(cores: int) -> Iterator[None]:
    """Let `for_each` use this many extra threads when it is called from the current thread."""
    with ThreadPoolExecutor(max(cores, 1)) as pool:
        token = _lent.set((pool, cores))
        try:
            yield
        finally:
            _lent.reset(token)


def for_each(work: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Call `work` on each item, in parallel if cores were lent. Items must be independent."""
    (pool, cores), listed = _lent.get(), list(items)
    shares = max(min(cores + 1, len(listed) // LEAST_SHARE), 1)

    def do(share: int) -> None:
        for item in listed[share::shares]:
            work(item)

    others = [pool.submit(do, share) for share in range(1, shares)] if pool else []
    do(0)
    for other in others:
        other.result()
