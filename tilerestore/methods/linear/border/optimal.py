"""The expected value of the pixels that were not measured, given those that were.

The blurred image has the spectrum G = |H|²S + N, so the expectation minimises gᵀG⁻¹g. Filtering the
completed image then gives the exact Wiener estimate, Davarian's (6-5), with no matrix to invert.
Blocks here are periodic and have mean 0.
"""

import functools
from collections.abc import Mapping

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape, Window
from tilerestore.methods.linear.border.extrapolation import dilate, extrapolate
from tilerestore.operators import fourier

# Iteration ends when gᵀG⁻¹g, which is about 1 a pixel, falls this little per pixel of a hole's rim.
ENOUGH = 0.02
MOST_STEPS = 80
# As a preconditioner, G suits wide holes only. Limited to this range, it suits narrow ones too.
PRECONDITIONED_RANGE = 100
# Where borders meet, each needs the other's prediction. More rounds than this gain nothing.
SWEEPS = 2


def spectra(power: Array) -> tuple[Array, Array]:
    """Those of G⁻¹ and of its preconditioner, for conjugate gradients from a smooth guess."""
    precision = 1 / power
    return precision, 1 / (precision + precision.max() / PRECONDITIONED_RANGE)


def stopping(missing: Array) -> tuple[float, int]:
    """The least gain that is worth two more steps, and the most steps."""
    return ENOUGH * np.count_nonzero(missing & dilate(~missing)), MOST_STEPS


def layer_predictor(power: Array, shape: Shape, axis: int, order: int) -> Array:
    """For each frequency along a border, the weights that predict a layer from the `order` before.

    This is Levinson's recursion on the covariance across the border. The oldest layer comes first.
    """
    lags = np.moveaxis(fourier.irfftn(power, shape), axis, 0)[: order + 1]
    covariance = fourier.rfftn(lags, axes=range(1, len(shape)))
    weights, error = np.zeros_like(covariance[1:]), covariance[0].real * (1 + 1e-12)
    for n in range(order):
        missed = covariance[n + 1] - np.sum(weights[:n] * covariance[n:0:-1], 0)
        # Rounding can leave a reflection of 1 or more, and so a prediction that grows.
        reflection = np.divide(missed, error, np.zeros_like(missed), where=np.abs(missed) < error)
        weights[:n] -= reflection * weights[:n][::-1].conj()
        weights[n] = reflection
        error *= 1 - np.abs(reflection) ** 2
    return weights[::-1]


def continue_box(
    block: Array, inside: Window, faces: list[tuple[int, int]], predictors: Mapping[int, Array]
) -> None:
    """Predict in place beyond `faces` (axis, direction) of a box of measured pixels.

    Straight borders need no search: layer after layer follows from `layer_predictor`.
    """
    sweeps = SWEEPS if len(predictors) > 1 else 1
    if sweeps > 1:
        extrapolate(block, inside, 0)
    for _ in range(sweeps):
        for axis, direction in faces:
            layers, span, weights = np.moveaxis(block, axis, 0), inside[axis], predictors[axis]
            others = (_fade(block.shape[a], inside[a]) for a in range(block.ndim) if a != axis)
            fade = functools.reduce(np.multiply.outer, others)
            if direction > 0:
                _predict_layers(layers[span.stop - len(weights) :], weights, fade)
            else:
                _predict_layers(layers[: span.start + len(weights)][::-1], weights.conj(), fade)


def _fade(length: int, span: slice) -> Array:
    """1 over `span` and a little beyond, 0 at the ends, where the transform wraps."""
    index = np.arange(length) + 0.5
    inward = np.minimum(index / max(span.start, 0.5), index[::-1] / max(length - span.stop, 0.5))
    return np.sin(np.pi / 2 * np.minimum(1.5 * inward, 1)) ** 2


def _predict_layers(layers: Array, weights: Array, fade: Array) -> None:
    order, axes = len(weights), range(1, layers.ndim)
    spectra = np.empty((len(layers), *weights.shape[1:]), weights.dtype)
    spectra[:order] = fourier.rfftn(layers[:order] * fade, axes=axes)
    for index in range(order, len(layers)):
        spectra[index] = np.einsum("i...,i...", weights, spectra[index - order : index])
    layers[order:] = fourier.irfftn(spectra[order:], layers.shape[1:], axes)
