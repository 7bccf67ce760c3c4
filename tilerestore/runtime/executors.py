"""Running numbered tasks with Dask on this machine's threads. `cluster` has the other executor."""

import contextlib
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

from tilerestore.core.progress import current_reporter, reporting_to
from tilerestore.core.spare_cores import lend

Result = TypeVar("Result")

GRAPH_TASKS = 2048
"""Tasks go to Dask in graphs of this many, so that no graph grows with the image."""
MEMORY_SHARE = 0.75
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class Executor(Protocol):
    @property
    def workers(self) -> int: ...

    @property
    def memory(self) -> int:
        """The default budget, in bytes."""

    def limited_to(self, workers: int) -> "Executor":
        """This executor, running at most `workers` tasks at once in this process."""

    def check(self, probe: Callable[[], None]) -> None:
        """Call `probe` wherever tasks will run, if that is elsewhere."""

    def run(
        self,
        task: Callable[[int], Result],
        numbers: Iterable[int],
        done: Callable[[int, Result], None],
    ) -> None:
        """Call `done`, one call at a time, as each task ends. The first error stops the rest."""


def results_of(executor: Executor, task: Callable[[int], Result], count: int) -> list[Result]:
    results: dict[int, Result] = {}
    executor.run(task, range(count), results.__setitem__)
    return [results[number] for number in range(count)]


@dataclass(frozen=True)
class Threads:
    workers: int
    cores: int
    """The cores to use. They outnumber the workers if memory is too small for a task on each."""

    @classmethod
    def of(cls, workers: int | None) -> "Threads":
        from dask.system import CPU_COUNT  # Knows of affinity and of containers' quotas.

        return cls(workers or CPU_COUNT, workers or CPU_COUNT)

    @property
    def memory(self) -> int:
        import psutil

        limits = [psutil.virtual_memory().total]
        for path in CGROUP_LIMITS:
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(Path(path).read_text()))
        return int(MEMORY_SHARE * min(limits))

    def limited_to(self, workers: int) -> "Threads":
        return Threads(max(min(self.workers, workers), 1), self.cores)

    def check(self, probe: Callable[[], None]) -> None:
        pass

    def run(
        self,
        task: Callable[[int], Result],
        numbers: Iterable[int],
        done: Callable[[int, Result], None],
    ) -> None:
        import dask.threaded

        lock, reporter = threading.Lock(), current_reporter()

        def run_next(queue: deque[int], spare: int) -> None:
            """Dask orders independent tasks as it likes. A queue keeps them in the file's order."""
            number = queue.popleft()
            with lend(spare), reporting_to(reporter):
                result = task(number)
            with lock:
                done(number, result)

        remaining = iter(numbers)
        # Dask raises while other tasks still write. Leaving our own pool waits for them.
        with one_blas_thread(), ThreadPoolExecutor(self.workers, "tilerestore") as pool:
            while queue := deque(itertools.islice(remaining, GRAPH_TASKS)):
                spare = max(self.cores // min(len(queue), self.workers) - 1, 0)
                graph: Any = {
                    ("tile", n): (partial(run_next, queue, spare),) for n in range(len(queue))
                }
                dask.threaded.get(graph, list(graph), pool=pool)


class _BlasLimit:
    """Tiles already use every core, and BLAS's own threads would only compete with them.

    The limit is the process's, so it lasts from the first entry to the last exit.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries = 0
        self._limit = contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._entries == 0 and os.environ.get("OPENBLAS_NUM_THREADS") != "1":
                from threadpoolctl import threadpool_limits

                self._limit.enter_context(threadpool_limits(1, "blas"))
            self._entries += 1
        try:
            yield
        finally:
            with self._lock:
                self._entries -= 1
                if self._entries == 0:
                    self._limit.close()


one_blas_thread = _BlasLimit()
