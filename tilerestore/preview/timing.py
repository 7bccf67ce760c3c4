"""Keep a page quick: a time budget, and tasks that start in order of importance."""

import itertools
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from tilerestore.runtime.executors import Executor, results_of

Item = TypeVar("Item")
Result = TypeVar("Result")

SECONDS = 8.0
"""The time budget of a page. The user's own settings and one alternative always run."""
VOLUME_FACTOR = 2.5
"""Multiplies the budget for a 3-D PSF, where one fit and one tile take seconds each."""


class TimeBudget:
    """Does not count time spent waiting, so a busy machine still gives the same page."""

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
    """Run `work` on each item, starting them in order whatever the executor prefers."""
    numbers = itertools.count()

    def work_on_next(_: int) -> tuple[int, Result]:
        number = next(numbers)
        return number, work(items[number])

    results = dict(results_of(executor, work_on_next, len(items)))
    return [results[number] for number in range(len(items))]
