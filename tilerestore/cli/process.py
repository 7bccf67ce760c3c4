"""Process-wide tuning. Only the command applies it: a library must not alter its host."""

import gc
import os
import sys

from tilerestore.runtime.allocator import keep_freed_memory

THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def tune() -> None:
    """Call before NumPy loads."""
    for name in THREAD_LIMITS:  # Tiles use every core already.
        os.environ[name] = "1"
    gc.set_threshold(100_000)  # Imports make many objects and next to no garbage.
    keep_freed_memory()


def leave(status: int | None) -> None:
    gc.freeze()  # Skips the slow final garbage collection of every imported object.
    sys.exit(status)
