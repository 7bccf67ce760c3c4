"""The memory that the process itself takes, before any task."""

import sys

from tilerestore.core.units import size_text
from tilerestore.errors import InputError

MIB = 2**20
PROCESS_MEMORY = 128 * MIB
"""The interpreter, its libraries and the model."""
LLVM_MEMORY = 40 * MIB
"""The part of that which only compiled loops need."""
COMPILER_MEMORY = 130 * MIB
"""What Numba takes beyond it. On Linux only a run that compiles a loop imports Numba."""


def has_compiler() -> bool:
    return "numba" in sys.modules


def library_memory() -> int:
    """`PROCESS_MEMORY`, made exact once a fit has shown which libraries the job needs."""
    return PROCESS_MEMORY - LLVM_MEMORY * ("llvmlite" not in sys.modules)


def check_budget(budget: int) -> None:
    if budget <= PROCESS_MEMORY:
        raise InputError(
            f"The memory budget of {size_text(budget)} is too small for any plan: Python and its"
            f" libraries alone take {size_text(PROCESS_MEMORY)}. Raise --memory to 256MiB or more."
        )
