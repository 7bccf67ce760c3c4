"""Fitted models as JSON, so that a stored one is data and never code."""

import base64
import dataclasses
import importlib
import math
import pkgutil
import zlib
from pathlib import Path
from typing import Any, ClassVar

import numpy as np


class Stored:
    """A frozen dataclass of numbers, strings, None, tuples, arrays and other `Stored`.

    Class and field names are part of the model format: a new field needs a default.
    """

    classes: ClassVar[dict[str, type]] = {}

    def __init_subclass__(cls) -> None:
        Stored.classes[cls.__name__] = cls


def encode(value: Any) -> Any:
    if isinstance(value, Stored):
        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        return {"type": type(value).__name__} | {
            field.name: encode(getattr(value, field.name)) for field in fields
        }
    if isinstance(value, np.ndarray):
        data = base64.b64encode(zlib.compress(value.tobytes(), 1)).decode()
        return {"type": "array", "dtype": value.dtype.str, "shape": list(value.shape), "data": data}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    return value


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, list):
        return tuple(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if value["type"] == "array":
        data = zlib.decompress(base64.b64decode(value["data"]))
        return np.frombuffer(data, value["dtype"]).reshape(value["shape"]).copy()
    if value["type"] == "float":
        return float(value["value"])
    fields = {name: decode(item) for name, item in value.items() if name != "type"}
    return _class_named(value["type"])(**fields)


def _class_named(name: str) -> type:
    if name not in Stored.classes:
        for module in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
            importlib.import_module(module.name)
    return Stored.classes[name]
