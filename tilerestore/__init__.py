"""Remove blur and noise from images too large for memory."""

import importlib
from typing import TYPE_CHECKING, Any

from tilerestore.errors import InputError, RestoreWarning, TileError
from tilerestore.version import __version__

if TYPE_CHECKING:
    from tilerestore.api import (
        estimate_psf,
        open,
        psf_from_beads,
        psf_from_edge,
        psf_model,
        restore,
        restore_file,
    )
    from tilerestore.core.report import Report
    from tilerestore.methods.bounded.operators import invert
    from tilerestore.pipeline import Pipeline, Step
    from tilerestore.prepare.psf_grid import PSFGrid
    from tilerestore.prepare.psf_result import PsfResult

__all__ = [
    "InputError",
    "PSFGrid",
    "Pipeline",
    "PsfResult",
    "Report",
    "RestoreWarning",
    "Step",
    "TileError",
    "__version__",
    "estimate_psf",
    "invert",
    "open",
    "psf_from_beads",
    "psf_from_edge",
    "psf_model",
    "restore",
    "restore_file",
]

# Imported on first use, so that `tilerestore --help` loads no NumPy.
_MODULES = {
    "PSFGrid": "prepare.psf_grid",
    "Pipeline": "pipeline",
    "PsfResult": "prepare.psf_result",
    "Report": "core.report",
    "Step": "pipeline",
    "estimate_psf": "api",
    "invert": "methods.bounded.operators",
    "open": "api",
    "psf_from_beads": "api",
    "psf_from_edge": "api",
    "psf_model": "api",
    "restore": "api",
    "restore_file": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
