"""Settings of the whole process, which a command may change and a library may not."""

import contextlib
import ctypes
import gc
import os
import sys

THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
LARGEST_REUSED = 32 * 2**20
"""Bytes: the most that glibc allows."""


def tune() -> None:
    """Call before NumPy loads."""
    for name in THREAD_LIMITS:  # Tiles use every core already.
        os.environ[name] = "1"
    gc.set_threshold(100_000)  # Imports make many objects and next to no garbage.
    if sys.platform == "linux":
        # By default each tile's arrays go back to the kernel, and are faulted in and zeroed again.
        with contextlib.suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, LARGEST_REUSED)
            mallopt(M_TRIM_THRESHOLD, 2 * LARGEST_REUSED)


def leave(status: int | None) -> None:
    gc.freeze()  # Spares a last search for cycles among all that was imported.
    sys.exit(status)
