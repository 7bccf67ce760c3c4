"""The memory that the process itself takes, before any task."""

from tilerestore.core.units import size_text
from tilerestore.errors import InputError

MIB = 2**20
PROCESS_MEMORY = 128 * MIB
"""The interpreter, its libraries and the model."""


def check_budget(budget: int) -> None:
    if budget <= PROCESS_MEMORY:
        raise InputError(
            f"The memory budget of {size_text(budget)} is too small for any plan: Python and its"
            f" libraries alone take {size_text(PROCESS_MEMORY)}. Raise --memory to 256MiB or more."
        )
