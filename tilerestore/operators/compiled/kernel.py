"""The decorator of every compiled loop."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.core import event

from tilerestore.core.progress import announce

OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # No test for division by zero, which would keep loops scalar.
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # Kernels allocate nothing, so they need none of Numba's run-time library.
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


def object_code(compiled: Any, kinds: Any, machine: Any, entry: str) -> bytes | None:
    """A kernel as an object file for `native.py`. None if it calls anything outside itself."""
    signature = tuple(map(_type_of, kinds))
    fresh: Any = numba.njit(**OPTIONS)(compiled.py_func)  # Cached code cannot be inspected.
    _kernels.add(fresh)
    fresh.compile(signature)
    module = binding.parse_assembly(fresh.inspect_llvm(signature))
    for value in (*module.functions, *module.global_variables):
        if value.name == fresh.overloads[signature].fndesc.mangled_name:
            value.name = entry
        elif not (value.is_declaration or value.name.startswith("llvm.")):
            value.linkage = "internal"
    passes = binding.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.PipelineTuningOptions()))
    needed = [v.name for v in (*module.functions, *module.global_variables) if v.is_declaration]
    is_whole = all(name.startswith(("llvm.", "sqrt")) for name in needed)
    return machine.emit_object(module) if is_whole else None


def _type_of(kind: Any) -> Any:
    if isinstance(kind, tuple):
        return numba.types.BaseTuple.from_types([_type_of(item) for item in kind])
    if kind == "int":
        return numba.intp
    dtype, ndim = kind.split()
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), int(ndim), "C")


class _Announcer(event.Listener):
    """Numba sends this event only for code that its cache does not hold."""

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] in _kernels:
            announce("compiling: the loops are fitted to this CPU on first use, in a few seconds")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
