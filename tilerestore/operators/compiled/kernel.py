"""The decorator of every compiled loop."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from tilerestore.core.progress import announce

OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # No test for division by zero, which would keep loops scalar.
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_kernels: set[Any] = set()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the code on disk if there is anywhere to write it.

    Numba renews that code only when the kernel's own file changes. After a change to `lanes.py`,
    delete this folder's `__pycache__`.
    """
    try:
        compiled = numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # No folder can be written.
        compiled = numba.njit(**OPTIONS)(function)
    _kernels.add(compiled)
    return compiled


class _Announcer(event.Listener):
    """Numba sends this event only for code that its cache does not hold."""

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] in _kernels:
            announce("compiling: the loops are fitted to this CPU on first use, in a few seconds")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
