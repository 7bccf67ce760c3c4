"""Letting one tile reuse the last one's memory.

By default glibc hands large arrays back to the kernel, which faults them in and zeroes them again
for every tile. The setting is the process's, so only the command and a cluster's workers use it.
"""

import contextlib
import ctypes
import os
import sys

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
LARGEST_REUSED = 32 * 2**20
"""The largest allocation that is reused, in bytes. glibc allows no more."""
GLIBC_DEFAULT = 128 * 2**10


def keep_freed_memory() -> None:
    _set(LARGEST_REUSED, 2 * LARGEST_REUSED)
    # With a heap for each thread, what the fit freed would lie idle while the tiles take more.
    _call("mallopt", M_ARENA_MAX, 1)


def release_freed_memory() -> None:
    """Restore the thresholds that the environment sets, as Dask does for its workers."""
    names = ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_")
    _set(*(int(os.environ.get(name) or GLIBC_DEFAULT) for name in names))


def _set(mapped_from: int, trimmed_from: int) -> None:
    _call("mallopt", M_MMAP_THRESHOLD, mapped_from)
    _call("mallopt", M_TRIM_THRESHOLD, trimmed_from)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):  # Another C library.
            getattr(ctypes.CDLL(None), name)(*arguments)
