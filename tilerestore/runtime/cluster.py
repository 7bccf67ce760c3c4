"""Running numbered tasks on dask.distributed. Only numbers and counts pass through it."""

import contextlib
import itertools
import json
import pickle
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import cloudpickle
import distributed
from distributed.comm import CommClosedError

from tilerestore.errors import InputError, TileError, warn
from tilerestore.runtime import allocator
from tilerestore.runtime.executors import Result, one_blas_thread
from tilerestore.runtime.memory import PROCESS_MEMORY
from tilerestore.version import __version__

CONNECT_SECONDS = 10
TASKS_PER_THREAD, LEAST_TASKS = 32, 512
"""How many tasks are submitted at a time. An adaptive cluster grows by the backlog that it sees."""
PLUGIN_ATTEMPTS = 4
RECOUNT_SECONDS = 5
"""How often the workers are counted again, since a cluster may grow."""
USABLE_MEMORY = 0.7
"""The share of a worker's memory limit that is used. Dask pauses a worker at 80%."""
_LOST = (CancelledError, CommClosedError)


@contextlib.contextmanager
def connect(address: str | None) -> Iterator["Cluster | None"]:
    """The cluster at an address or in a scheduler file, or else that of the active client.

    Inside a task, the client is only the worker's own, and the job stays on that worker.
    """
    with contextlib.ExitStack() as stack:
        if address is not None:
            client = stack.enter_context(_client_at(address))
        else:
            client = None if _is_in_task() else _active_client()
        if client is None:
            yield None
            return
        if _is_in_task():  # Our own tasks may need this thread's place on the worker.
            distributed.secede()
            stack.callback(distributed.rejoin)
        try:
            yield Cluster(client)
        except Exception as error:
            if not isinstance(error, _LOST) and client.status == "running":
                raise
            raise TileError(
                "The connection to the Dask scheduler was lost, or it cancelled the tasks. Check"
                " that it is running, and run the same command to carry on."
            ) from error


def _is_in_task() -> bool:
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def _active_client() -> distributed.Client | None:
    try:
        return distributed.default_client()
    except ValueError:
        return None


def _client_at(given: str) -> distributed.Client:
    try:
        # Dask would wait for ever for a scheduler file to be written.
        address = (
            json.loads(Path(given).read_bytes())["address"] if given.endswith(".json") else given
        )
        return distributed.Client(f"{address}", timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        shown = re.sub(r"[^/]*@", "", given)
        raise InputError(
            f"No Dask scheduler answers at {shown}. Check the address (tcp://HOST:PORT, or a"
            " scheduler file) and that the scheduler is running."
        ) from error


class Cluster:
    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        self._probe: bytes | None = None
        if not self._threads_by_worker():
            warn("The cluster has no workers yet. Waiting for the first.")
        # An adaptive cluster starts a worker only for a task, and keeps one that holds a result.
        self._anchor = client.submit(int, pure=False)
        if not self._threads_by_worker():
            self._anchor.result()

    def _ask_workers(self, question: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """The answers of the workers that live long enough to give one."""
        answers = self._client.run(question, *arguments, on_error="return")
        for answer in answers.values():
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                raise answer
        return {worker: a for worker, a in answers.items() if not isinstance(a, OSError)}

    def _threads_by_worker(self) -> dict[str, int]:
        return dict(self._client.nthreads())

    @property
    def workers(self) -> int:
        return max(sum(self._threads_by_worker().values()), 1)

    @property
    def memory(self) -> int:
        """The budget for one thread, on the worker that has least memory per thread."""
        limits = self._ask_workers(_memory_per_thread).values()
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

        for worker, version in self._ask_workers(installed).items():
            _check_version(__version__, version, worker)
        self._probe = cloudpickle.dumps((uuid.uuid4().hex, probe))  # Unique, for the cache.
        self._ask_workers(_check_files, self._probe)

    def run(
        self,
        task: Callable[[int], Result],
        numbers: Iterable[int],
        done: Callable[[int, Result], None],
    ) -> None:
        # Dask expects tasks whose names begin alike to take about as long.
        name = f"tilerestore-{type(task).__name__.strip('_').lower()}-{uuid.uuid4().hex}"
        pending: dict[distributed.Future, int] = {}
        try:
            self._register(_TaskPlugin(cloudpickle.dumps(task), self._probe), name)
            for future in self._finished(name, iter(numbers), pending):
                number = pending.pop(future)
                done(number, _result(future, task, number))
                future.release()
        finally:
            with contextlib.suppress(Exception):  # The scheduler may be what failed.
                if self._client.status == "running":
                    self._client.cancel(list(pending))
                    self._client.unregister_worker_plugin(name)

    def _register(self, plugin: "_TaskPlugin", name: str) -> None:
        for _ in range(PLUGIN_ATTEMPTS - 1):
            with contextlib.suppress(OSError):  # A worker died while it was being told.
                self._client.register_plugin(plugin, name=name)
                return
        self._client.register_plugin(plugin, name=name)

    def _finished(
        self, name: str, numbers: Iterator[int], pending: dict[distributed.Future, int]
    ) -> Iterator[distributed.Future]:
        """Futures as they end, with a bounded number in flight."""
        ended = distributed.as_completed(loop=self._client.loop)
        counted_at, window = -float(RECOUNT_SECONDS), 0
        while True:
            if time.monotonic() - counted_at >= RECOUNT_SECONDS:
                counted_at = time.monotonic()
                window = max(TASKS_PER_THREAD * self.workers, LEAST_TASKS)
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

    def __init__(self, pickled: bytes, probe: bytes | None) -> None:
        self.pickled, self.probe = pickled, probe
        self.version = __version__

    def setup(self, worker: distributed.Worker) -> None:
        allocator.keep_freed_memory()

    def teardown(self, worker: distributed.Worker) -> None:
        allocator.release_freed_memory()

    @cached_property
    def task(self) -> Callable[[int], Any]:
        worker = distributed.get_worker()
        _check_version(self.version, __version__, worker.address)
        if self.probe:
            _check_files(self.probe, worker)
        return pickle.loads(self.pickled)


def _run(number: int, plugin_name: str) -> Any:
    plugin = distributed.get_worker().plugins[plugin_name]
    assert isinstance(plugin, _TaskPlugin)
    with one_blas_thread():
        return plugin.task(number)


def _check_files(probe: bytes, dask_worker: distributed.Worker) -> None:
    _check_files_once(probe, dask_worker.address)


@lru_cache(maxsize=16)
def _check_files_once(probe: bytes, worker: str) -> None:
    """A worker passes at the start of the job, or else before its first task."""
    try:
        pickle.loads(probe)[1]()
    except (InputError, OSError) as error:
        raise InputError(
            f"The worker {worker} does not see this job's files as the client does:"
            f" {error} Keep input and output on storage that all workers share, under the same"
            " paths, and give the workers the keys to any object store."
        ) from error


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
