"""Running numbered tasks on dask.distributed. Only numbers and counts pass through it."""

import contextlib
import itertools
import pickle
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import cloudpickle
import distributed

from tilerestore.errors import InputError, TileError, warn
from tilerestore.runtime import allocator
from tilerestore.runtime.executors import Result, one_blas_thread
from tilerestore.runtime.memory import PROCESS_MEMORY
from tilerestore.version import __version__

CONNECT_SECONDS = 10
TASKS_PER_THREAD = 3
"""Tasks submitted per thread: one running, and enough queued to hide network delays."""
RECOUNT_SECONDS = 5
"""How often the workers are counted again, since a cluster may grow."""
USABLE_MEMORY = 0.7
"""The share of a worker's memory limit that is used. Dask pauses a worker at 80%."""


@contextlib.contextmanager
def connect(address: str | None) -> Iterator["Cluster | None"]:
    """The cluster at an address or in a scheduler file, or else that of the active client."""
    if address is None:
        try:
            client = distributed.default_client()
        except ValueError:
            client = None
        yield client and Cluster(client)
        return
    where: Any = {"scheduler_file" if address.endswith(".json") else "address": address}
    try:
        if address.endswith(".json"):
            open(address).close()  # Dask would wait for the file for ever.
        client = distributed.Client(**where, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        shown = re.sub(r"[^/]*@", "", address)
        raise InputError(
            f"No Dask scheduler answers at {shown}. Check the address (tcp://HOST:PORT, or a"
            " scheduler file) and that the scheduler is running."
        ) from error
    with client:
        yield Cluster(client)


class Cluster:
    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        if not self._threads_by_worker():
            warn("The cluster has no workers yet. Waiting for the first.")
            client.wait_for_workers(1)

    def _threads_by_worker(self) -> dict[str, int]:
        return dict(self._client.nthreads())

    @property
    def workers(self) -> int:
        return max(sum(self._threads_by_worker().values()), 1)

    @property
    def memory(self) -> int:
        """The budget for one thread, on the worker that has least memory per thread."""
        limits = self._client.run(_memory_per_thread).values()
        return PROCESS_MEMORY + min(limits, default=2**40)

    def limited_to(self, workers: int) -> "Cluster":
        return self

    def check(self, probe: Callable[[], None]) -> None:
        def installed() -> str:  # Pickled by value, as a worker may lack the package.
            try:
                from tilerestore import version
            except ImportError:
                return "none"
            return version.__version__

        for worker, version in self._client.run(installed).items():
            _check_version(__version__, version, worker)
        for worker, error in self._client.run(probe, on_error="return").items():
            if error is not None:
                raise InputError(
                    f"The worker {worker} does not see this job's files as the client does:"
                    f" {error} Keep input and output on storage that all workers share, under"
                    " the same paths, and give the workers the keys to any object store."
                )

    def run(
        self,
        task: Callable[[int], Result],
        numbers: Iterable[int],
        done: Callable[[int, Result], None],
    ) -> None:
        name = f"tilerestore-{uuid.uuid4().hex}"
        self._client.register_plugin(_TaskPlugin(cloudpickle.dumps(task)), name=name)
        pending: dict[distributed.Future, int] = {}
        try:
            for future in self._finished(name, iter(numbers), pending):
                number = pending.pop(future)
                done(number, _result(future, task, number))
                future.release()
        finally:
            with contextlib.suppress(Exception):  # The scheduler may be what failed.
                self._client.cancel(list(pending))
                self._client.unregister_worker_plugin(name)

    def _finished(
        self, name: str, numbers: Iterator[int], pending: dict[distributed.Future, int]
    ) -> Iterator[distributed.Future]:
        """Futures as they end, with a bounded number in flight."""
        ended = distributed.as_completed(loop=self._client.loop)
        counted_at, window = -float(RECOUNT_SECONDS), 0
        while True:
            if time.monotonic() - counted_at >= RECOUNT_SECONDS:
                counted_at, window = time.monotonic(), TASKS_PER_THREAD * self.workers
            if batch := list(itertools.islice(numbers, max(window - len(pending), 0))):
                keys = [f"{name}-{number}" for number in batch]
                futures = self._client.map(_run, batch, key=keys, pure=False, plugin_name=name)
                pending.update(zip(futures, batch, strict=True))
                ended.update(futures)
            if not pending:
                return
            yield from ended.next_batch()


def _result(future: distributed.Future, task: Any, number: int) -> Any:
    try:
        return future.result()
    except distributed.KilledWorker as error:
        place = task.place(number) if hasattr(task, "place") else "A task"
        raise TileError(
            f"{place} killed each worker that ran it, most likely by using up its memory. Give"
            " the workers more memory or fewer threads, and run the same command to carry on."
        ) from error


class _TaskPlugin(distributed.WorkerPlugin):
    """Sends a stage's task function once to each worker, including those that join later."""

    def __init__(self, pickled: bytes) -> None:
        self.pickled = pickled
        self.version = __version__

    def setup(self, worker: distributed.Worker) -> None:
        allocator.keep_freed_memory()

    def teardown(self, worker: distributed.Worker) -> None:
        allocator.release_freed_memory()

    @cached_property
    def task(self) -> Callable[[int], Any]:
        _check_version(self.version, __version__, distributed.get_worker().address)
        return pickle.loads(self.pickled)


def _run(number: int, plugin_name: str) -> Any:
    plugin = distributed.get_worker().plugins[plugin_name]
    assert isinstance(plugin, _TaskPlugin)
    with one_blas_thread():
        return plugin.task(number)


def _memory_per_thread(dask_worker: distributed.Worker) -> int:
    limit = dask_worker.memory_manager.memory_limit or 2**40
    return int((USABLE_MEMORY * limit - PROCESS_MEMORY) / dask_worker.state.nthreads)


def _check_version(ours: str, theirs: str, worker: str) -> None:
    if theirs != ours:
        found = "no tilerestore" if theirs == "none" else f"tilerestore {theirs}"
        raise InputError(
            f"The worker {worker} has {found}, and the client has {ours}. Install the same"
            " version on both."
        )
