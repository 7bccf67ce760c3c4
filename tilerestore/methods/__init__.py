"""The restoration methods: arrays in, arrays out. See `base` for the contract."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any

from tilerestore.errors import unknown

METHODS = {
    "auto": "auto",
    "wiener": "wiener",
    "pseudoinverse": "pseudoinverse",
    "cls": "cls",
    "geometric-mean": "geometric_mean",
    "sar": "sar",
    "richardson-lucy": "richardson_lucy",
    "bounded": "bounded",
    "moments": "moments",
}


def fitter(method: str) -> Callable[..., Any]:
    """The `fit` of a method, which is imported only when it is wanted."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    return importlib.import_module(f"{__name__}.{METHODS[method]}").fit


def options_of(method: str) -> list[str]:
    parameters = inspect.signature(fitter(method)).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
