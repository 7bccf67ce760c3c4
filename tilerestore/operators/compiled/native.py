"""Calling a kernel without importing Numba, which takes a second and 130 MB.

On Linux a kernel's machine code is kept on disk, and later runs load it with llvmlite alone.
Elsewhere, or where nothing can be written, the call goes through Numba.
"""

import contextlib
import ctypes
import functools
import hashlib
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape

LANES = 16
"""The real numbers in one vector of `lanes.py`."""
LARGE_PLANE = 1 << 22
"""Smaller planes are left to NumPy, so that a small job never waits for the compiler."""
CACHE_LINE = 64
FOLDER = Path(__file__).parent
ENTRY = "entry"

_loading = threading.Lock()


def run(name: str, *arguments: Any) -> None:
    """Call the kernel `module:function` with C-contiguous arrays, integers and tuples of them."""
    with _loading:
        function = _function(name, _kind(arguments))
    function(*arguments)


def suits(plane: Shape) -> bool:
    return len(plane) == 2 and math.prod(plane) >= LARGE_PLANE


def zeros(shape: Shape, dtype: DTypeLike = np.float32) -> Array:
    """An array that starts on a cache line, so that no vector lies across two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % CACHE_LINE :][:size].view(dtype).reshape(shape)


def _kind(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_kind, value))
    if isinstance(value, np.ndarray) and value.flags.c_contiguous:
        return f"{value.dtype.str} {value.ndim}"
    if isinstance(value, int):
        return "int"
    raise TypeError("A kernel takes C-contiguous arrays, and integers.")


def _words(value: Any) -> Iterator[int]:
    """Arguments in Numba's calling convention. No array has an owner to count references."""
    if isinstance(value, tuple):
        for item in value:
            yield from _words(item)
    elif isinstance(value, np.ndarray):
        yield from (0, 0, value.size, value.itemsize, value.ctypes.data)
        yield from value.shape + value.strides
    else:
        yield value


@functools.cache
def _function(name: str, kinds: Any) -> Callable[..., Any]:
    if sys.platform != "linux":
        return resolve_name(f"{__package__}.{name}")
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    cpu = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    machine = binding.Target.from_default_triple().create_target_machine(*cpu, opt=3, jit=True)
    key = _digest(repr((kinds, cpu, binding.llvm_version_info, _sources())).encode())
    files = (folder / f"{name.replace(':', '.')}-{key.hex()}.bin" for folder in _folders())
    code = next(filter(None, (_code(file, name, kinds, machine) for file in files)), None)
    if code is None:
        return resolve_name(f"{__package__}.{name}")
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return functools.partial(_call, engine, engine.get_function_address(ENTRY))


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "tilerestore")
    return [FOLDER / "__pycache__", *[own] * own.is_absolute()]


def _call(engine: Any, address: int, *arguments: Any) -> None:
    """The engine owns the code, and has to outlive the call."""
    result, error = ctypes.c_void_p(), ctypes.c_void_p()
    words = [ctypes.addressof(result), ctypes.addressof(error), *_words(arguments)]
    if ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_ssize_t] * len(words))(address)(*words) > 0:
        raise RuntimeError("A compiled loop failed.")


def _code(file: Path, name: str, kinds: Any, machine: Any) -> bytes | None:
    """A kernel's object file, which is stored after its digest. None if it cannot be kept."""
    with contextlib.suppress(OSError):
        stored = file.read_bytes()
        if stored[:16] == _digest(stored[16:]):
            return stored[16:]
    partial = file.with_suffix(f".{os.urandom(8).hex()}.tmp")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
        from tilerestore.operators.compiled.kernel import object_code

        code = object_code(resolve_name(f"{__package__}.{name}"), kinds, machine, ENTRY)
        if code is not None:
            partial.write_bytes(_digest(code) + code)
            partial.replace(file)
    except OSError:
        return None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    return code


@functools.cache
def _sources() -> list[bytes]:
    return [_digest(file.read_bytes()) for file in sorted(FOLDER.glob("*.py"))]


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]


def in_fours(matrix: Array, dtype: DTypeLike = np.float32) -> Array:
    """A matrix as `products.product` takes it: (group, column, row), with rows of zeros added."""
    padded = np.pad(matrix, [(0, -len(matrix) % 4), (0, 0)])
    return np.ascontiguousarray(padded.reshape(-1, 4, matrix.shape[1]).swapaxes(1, 2), dtype)
