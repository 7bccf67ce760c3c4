"""The tiles of a lazy result: computed on demand or in the background, and kept for a while."""

import os
import threading
from collections import ChainMap, OrderedDict
from collections.abc import Iterator, Sequence
from queue import SimpleQueue
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
from dask.optimization import cull
from numpy.typing import NDArray

Index = tuple[int, ...]

KEPT_BYTES = 512 * 2**20
"""Tiles beyond this are forgotten, oldest first, unless they are on view."""
AT_ONCE = min(os.cpu_count() or 1, 4)


class Tiles:
    def __init__(self, array: da.Array) -> None:
        self.array = array
        self.events: SimpleQueue[Exception | None] = SimpleQueue()
        """From the background: None when tiles have arrived, or the error that stopped them."""
        self._graph = dict(array.dask)
        # Holds every task's result, since blended tiles share the work of their neighbours.
        self._kept: OrderedDict[Any, NDArray[Any]] = OrderedDict()
        self._bytes = 0
        self._on_view: set[Any] = set()
        self._queue: list[Index] = []
        self._working = False
        self._lock = threading.Lock()

    @property
    def waiting(self) -> int:
        """How many tiles on view are still to come."""
        return len(self._queue)

    def computed(self, indices: Sequence[Index]) -> Iterator[tuple[Index, NDArray[Any]]]:
        """Each of these tiles, however long that takes."""
        for start in range(0, len(indices), AT_ONCE):
            batch = indices[start : start + AT_ONCE]
            keys = [self._key(index) for index in batch]
            with self._lock:
                graph, _ = cull(ChainMap(self._kept, self._graph), keys)
            hooks = [(None, None, None, self._keep, None)]
            tiles = dask.threaded.get(graph, keys, callbacks=hooks, num_workers=AT_ONCE)
            yield from zip(batch, tiles, strict=True)

    def ready(self, indices: Sequence[Index]) -> dict[Index, NDArray[Any]]:
        """Those of these tiles that are at hand. The others replace the background's queue."""
        with self._lock:
            keys = {index: self._key(index) for index in indices}
            found = {index: self._kept[key] for index, key in keys.items() if key in self._kept}
            for index in found:
                self._kept.move_to_end(keys[index])
            if missing := [index for index in indices if index not in found]:
                centre = np.mean(indices, axis=0)
                self._queue = sorted(missing, key=lambda index: np.sum((index - centre) ** 2))
                self._on_view = set(keys.values())
                if not self._working:
                    self._working = True
                    threading.Thread(target=self._work, daemon=True).start()
        return found

    def stop(self) -> None:
        with self._lock:
            self._queue = []

    def _key(self, index: Index) -> tuple[Any, ...]:
        return (self.array.name, *index)

    def _keep(self, key: Any, result: Any, *_: object) -> None:
        if not isinstance(result, np.ndarray):
            return
        with self._lock:
            if key not in self._kept:
                self._kept[key] = result
                self._bytes += result.nbytes
            for old in list(self._kept) if self._bytes > KEPT_BYTES else ():
                if self._bytes > KEPT_BYTES and old not in self._on_view:
                    self._bytes -= self._kept.pop(old).nbytes

    def _work(self) -> None:
        while True:
            with self._lock:
                if not (batch := self._queue[:AT_ONCE]):
                    self._working = False
                    return
            try:
                done = dict(self.computed(batch))
            except Exception as error:
                self.stop()
                self.events.put(error)
            else:
                with self._lock:
                    self._queue = [index for index in self._queue if index not in done]
                self.events.put(None)
