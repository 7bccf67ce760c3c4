"""The bounded solver for an operator of the user's own."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from tilerestore.core.planes import Array, working_dtype
from tilerestore.errors import InputError
from tilerestore.methods.bounded.solver import dot, minimise
from tilerestore.methods.iterative.ranges import Range, checked

MOST_DIFFERENCES = 4096
"""Without an adjoint, each iteration calls the operator once per pixel."""


def invert(
    operator: Callable[[Array], ArrayLike],
    observed: ArrayLike,
    *,
    bounds: tuple[float, float] = (0.0, math.inf),
    adjoint: Callable[[Array, Array], ArrayLike] | None = None,
    start: ArrayLike | None = None,
    iterations: int = 100,
) -> Array:
    """Find a picture within `bounds` that `operator` turns into `observed`.

    Minimises `sum((operator(x) - observed) ** 2)` by conjugate gradients in a variable that cannot
    leave the range (Shvayster and Peleg 1985). The operator need not be linear; if it is not, the
    minimum is a local one near `start`. All is held in memory, and nothing is tiled.

    Parameters
    ----------
    operator
        Takes a float64 picture and returns an array of the shape of `observed`.
    observed
        What was measured. NaN marks a value that was not.
    bounds
        The lowest and highest value of a pixel. Either may be infinite.
    adjoint
        `adjoint(x, r)` is the gradient of `sum(operator(x) * r)` with respect to `x`: for a matrix
        `A`, `A.T @ r`. Without it the gradient comes from finite differences, which is slow and
        limited to 4096 pixels.
    start
        The first guess, which also gives the picture its shape. By default it is flat and has the
        shape of `observed`.
    iterations
        The most to take. With noisy data, fewer give a smoother picture.

    Returns
    -------
    The picture: float32, or float64 if `observed` needs that.

    Raises
    ------
    InputError
        If an argument has the wrong shape or values.

    Examples
    --------
    >>> invert(lambda x: x**2, [4.0, 9.0, 36.0], bounds=(0, 5)).round(2).tolist()
    [2.0, 3.0, 5.0]
    """
    low, high = checked(bounds)
    target = _real("observed", observed)
    measured = np.isfinite(target)
    if not measured.any():
        raise InputError("observed holds no finite value. Give at least one measurement.")
    if not isinstance(iterations, int | np.integer) or iterations < 1:
        raise InputError(f"iterations={iterations!r} must be a whole number, 1 or more.")
    size = float(np.abs(target[measured]).mean()) or 1.0
    guess = _first_guess(start, target.shape, low, high, size)
    if adjoint is None and guess.size > MOST_DIFFERENCES:
        raise InputError(
            f"A picture of {guess.size} pixels is too large for finite differences (the limit is "
            f"{MOST_DIFFERENCES}). Give the operator's adjoint."
        )
    extent = high - low if math.isfinite(high - low) else float(np.abs(guess).mean()) or size
    limits = Range(low, high, float(np.clip(guess.mean(), low, high)), extent / 4)

    def forward(picture: Array) -> Array:
        result = _shaped("operator", operator(picture.copy()), "observed", target.shape)
        return np.where(measured, result, 0)

    def objective(values: Array) -> tuple[float, Callable[[], Array]]:
        picture = limits.to_pixels(values)
        residual = np.where(measured, forward(picture) - target, 0)

        def gradient() -> Array:
            if adjoint is None:
                pull = _differences(forward, picture, residual, limits)
            else:
                pull = _shaped("adjoint", adjoint(picture, residual), "the picture", guess.shape)
            if not np.isfinite(pull).all():
                raise InputError(
                    "The operator or its gradient is not finite at a picture within the bounds. "
                    "Give narrower bounds, or another start."
                )
            return pull / size * (limits.knee / size)

        return dot(residual / size, residual / size) / 2, gradient

    picture = minimise(objective, limits.to_units(guess), limits.range_map(), iterations)
    dtype = working_dtype(np.asarray(observed).dtype)
    return limits.to_pixels(picture.astype(dtype))


def _real(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise InputError(f"{name} must be an array of real numbers, not {values!r:.60}.")
    if np.ma.isMaskedArray(values):
        return np.ma.filled(np.ma.asarray(values, float), np.nan)
    return np.atleast_1d(array.astype(float))


def _shaped(name: str, values: ArrayLike, like: str, shape: tuple[int, ...]) -> Array:
    array = _real(f"The result of {name}", values)
    if array.shape != shape:
        raise InputError(
            f"{name} returned shape {array.shape}, but {like} has shape {shape}. If the picture "
            "and observed differ in shape, give a start of the picture's shape."
        )
    return array


def _first_guess(
    start: ArrayLike | None, shape: tuple[int, ...], low: float, high: float, size: float
) -> Array:
    if start is None:
        middle = (low + high) / 2 if math.isfinite(high - low) else min(0, high - size)
        return np.full(shape, max(middle, low + size) if math.isinf(high) else middle)
    guess = _real("start", start)
    if not np.isfinite(guess).all():
        raise InputError("start holds NaN or infinity. Give a finite first guess.")
    return guess


def _differences(
    forward: Callable[[Array], Array], picture: Array, residual: Array, limits: Range
) -> Array:
    """The adjoint, one pixel at a time, without stepping outside the range."""
    base, gradient = forward(picture), np.empty(picture.shape)
    for index in np.ndindex(picture.shape):
        value = picture[index]
        step = 1e-7 * max(limits.knee, abs(float(value)))
        picture[index] += step if value + step <= limits.high else -step
        gradient[index] = np.sum((forward(picture) - base) * residual) / (picture[index] - value)
        picture[index] = value
    return gradient
