"""A user's own function as a step."""

import functools
import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window
from tilerestore.errors import InputError
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.options import values
from tilerestore.storage.locations import Location

LARGEST_HALO = 4096


@dataclass(frozen=True)
class Step:
    """A function that a `Pipeline` applies to every tile.

    Parameters
    ----------
    function
        Takes one channel's float pixels (y-x, or z-y-x with a 3-D PSF) and returns an array of the
        same shape. Missing pixels arrive filled in, and are put back afterwards.
    halo
        How far, in pixels, the function looks around each pixel. Too small a halo leaves seams.
    when
        ``"before"`` or ``"after"`` the restoration. The model is fitted to the output of the
        ``"before"`` steps.

    Raises
    ------
    InputError
        If `function` cannot be called, or `halo` or `when` is not valid.

    Examples
    --------
    >>> step = tilerestore.Step(lambda pixels: pixels.clip(0, 4095), when="before")
    >>> pipeline = tilerestore.Pipeline("*.tif", "{stem}.zarr", {"psf": "airy:3"}, steps=[step])
    """

    function: Callable[[Array], Array]
    halo: int = 0
    when: str = "after"

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"A step needs a function, not {self.function!r}.")
        if self.when not in ("before", "after"):
            raise InputError(f"A step's when is {self.when!r}. Give 'before' or 'after'.")
        try:
            object.__setattr__(self, "halo", values.integer(0, LARGEST_HALO)(self.halo))
        except ValueError as expected:
            raise InputError(f"A step's halo is {self.halo!r}. Give {expected}.") from None


class CustomStep:
    """Runs a `Step` on each tile, and checks what it returns."""

    def __init__(self, step: Step) -> None:
        self.halo, self._function = step.halo, step.function
        named = getattr(step.function, "func", step.function)
        self._name = getattr(named, "__name__", type(named).__name__)
        # Hashed now, since running a function that keeps state would change its hash.
        digest = hashlib.sha256(b"\0".join(_hashed_parts(step.function, set()))).hexdigest()
        self._identity = f"{step.when}:{self._name}:halo={step.halo}:{digest[:16]}"

    def __call__(self, pixels: Array, index: Shape, window: Window) -> Array:
        try:
            result = np.asarray(self._function(pixels))
        except (OSError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"The step {self._name} failed with {error!r}. Fix the step."
            ) from error
        if result.shape != pixels.shape or result.dtype.kind not in "biuf":
            raise InputError(
                f"The step {self._name} returned {result.dtype} of shape {result.shape} for pixels"
                f" of shape {pixels.shape}. Return real numbers in the shape that was given."
            )
        if not np.isfinite(result).all():
            raise InputError(
                f"The step {self._name} returned NaN or infinity. Return finite values."
            )
        return np.array(result, pixels.dtype)  # A copy: the function may keep its own array.

    def check(self, info: ImageInfo) -> None:
        pass

    def files(self) -> list[Location]:
        return []

    def identity(self) -> str:
        return self._identity


def _hashed_parts(value: Any, seen: set[int]) -> Iterator[bytes]:
    """Yield the bytes to hash for a function: its code and data, the same in any process."""
    if isinstance(value, functools.partial):
        for part in (value.func, *value.args, *sorted(value.keywords.items())):
            yield from _hashed_parts(part, seen)
    elif inspect.ismethod(value):
        yield from _hashed_parts((value.__func__, value.__self__), seen)
    elif isinstance(value, FunctionType):
        if id(value) not in seen:
            seen.add(id(value))
            yield from _function_hashed_parts(value, seen)
    elif isinstance(value, CodeType):
        yield value.co_code
        yield from _hashed_parts((value.co_names, value.co_consts), seen)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _hashed_parts(item, seen)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value))).encode()
    elif isinstance(value, ModuleType):
        yield value.__name__.encode()
    else:
        try:
            yield pickle.dumps(value, protocol=4)
        except Exception:  # A lock or a handle, which holds no data.
            yield type(value).__qualname__.encode()


def _function_hashed_parts(function: FunctionType, seen: set[int]) -> Iterator[bytes]:
    held = inspect.getclosurevars(function)
    defaults = (function.__defaults__, sorted((function.__kwdefaults__ or {}).items()))
    yield from _hashed_parts((function.__code__, defaults, sorted(held.nonlocals.items())), seen)
    for name, value in sorted(held.globals.items()):
        of_a_library = isinstance(value, FunctionType) and value.__module__ != function.__module__
        yield from _hashed_parts(name if of_a_library else value, seen)
