"""Keeping a page to seconds: a clock, and work that is begun in its order of importance."""

import itertools
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from tilerestore.runtime.executors import Executor, results_of

Item = TypeVar("Item")
Result = TypeVar("Result")

SECONDS = 8.0
"""What a page may take. The user's own choice and one alternative are made whatever they take."""
VOLUME_FACTOR = 2.5
"""For a 3-D PSF, under which one fit and one tile take seconds each."""


class Clock:
    """It stands still while the process waits, so a busy machine gives the same page, later."""

    def __init__(self, ndim: int) -> None:
        self.allowed = SECONDS * (VOLUME_FACTOR if ndim == 3 else 1)
        self._wall, self._cpu = time.perf_counter(), time.process_time()

    @property
    def spent(self) -> float:
        return min(time.perf_counter() - self._wall, time.process_time() - self._cpu)

    @property
    def left(self) -> float:
        return self.allowed - self.spent


def in_order(
    executor: Executor, work: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """`work` on each item, begun first to last whatever order the executor prefers."""
    numbers = itertools.count()

    def work_on_next(_: int) -> tuple[int, Result]:
        number = next(numbers)
        return number, work(items[number])

    results = dict(results_of(executor, work_on_next, len(items)))
    return [results[number] for number in range(len(items))]
