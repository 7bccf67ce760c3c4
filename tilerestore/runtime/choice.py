"""Choosing between threads and a cluster."""

import contextlib
import sys
from collections.abc import Iterator

from tilerestore.runtime.executors import Executor, Threads


@contextlib.contextmanager
def executor_for(scheduler: str | None, workers: int | None) -> Iterator[Executor]:
    """The named cluster, or that of the active client, or else threads."""
    # No client can be active unless someone has imported its library.
    if scheduler or ("distributed" in sys.modules and not workers):
        from tilerestore.runtime.cluster import connect

        with connect(scheduler) as cluster:
            yield cluster or Threads.of(None)
    else:
        yield Threads.of(workers)
