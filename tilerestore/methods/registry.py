"""The methods by name."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any

from tilerestore.errors import unknown

METHODS = {
    "auto": "auto.method",
    "wiener": "wiener",
    "pseudoinverse": "pseudoinverse",
    "cls": "cls",
    "geometric-mean": "geometric_mean",
    "sar": "sar.method",
    "richardson-lucy": "richardson_lucy.method",
    "bounded": "bounded.method",
    "moments": "moments.method",
}


def fitter(method: str) -> Callable[..., Any]:
    """The `fit` of a method, which is imported only when it is wanted."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    return importlib.import_module(f"{__package__}.{METHODS[method]}").fit


def options_of(method: str) -> list[str]:
    parameters = inspect.signature(fitter(method)).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
