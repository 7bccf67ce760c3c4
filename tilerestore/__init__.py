"""Remove blur and noise from images too large for memory."""

import importlib
from typing import TYPE_CHECKING, Any

from tilerestore.errors import InputError, RestoreWarning, TileError
from tilerestore.version import __version__

if TYPE_CHECKING:
    from tilerestore.api import open, restore, restore_file
    from tilerestore.core.report import Report
    from tilerestore.methods.bounded.operators import invert
    from tilerestore.pipeline import Pipeline, Step

__all__ = [
    "InputError",
    "Pipeline",
    "Report",
    "RestoreWarning",
    "Step",
    "TileError",
    "__version__",
    "invert",
    "open",
    "restore",
    "restore_file",
]

# Imported on first use, so that `tilerestore --help` loads no NumPy.
_HOMES = {
    "Pipeline": "pipeline",
    "Report": "core.report",
    "Step": "pipeline",
    "invert": "methods.bounded.operators",
    "open": "api",
    "restore": "api",
    "restore_file": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
