"""The error of JPEG compression, measured from the steps that it leaves between its blocks."""

import numpy as np

from tilerestore.core.planes import Array, Sample

PERIOD = 8
LINE_STEP = 5  # only every fifth line is read
SHORTEST = 64
SIGNIFICANT = 4  # standard errors; a few bright spots favour some phase by chance
CLEAR = 1.15  # steps at block boundaries must be this many times the steps elsewhere


def block_step_variance(sample: Sample) -> float:
    """The mean square step between 8 x 8 blocks of 8-bit pixels, or 0 if there are none."""
    planes = [p.pixels for p in sample.patches if p.valid is None or p.valid.mean() > 0.5]
    if not planes or min(planes[0].shape[-2:]) < SHORTEST:
        return 0.0
    if sample.limits != (0, 255) and not all(map(_is_eight_bit, planes)):
        return 0.0
    steps = []
    for axis in (-1, -2):
        turned = [pixels.swapaxes(axis, -1) for pixels in planes]
        sizes, squares = np.mean([_roughness(p[..., ::LINE_STEP, :]) for p in turned], axis=0)
        chance = np.sqrt(squares[0] * PERIOD * LINE_STEP / sum(p.size for p in planes))
        if sizes[0] <= max(
            CLEAR * sizes[1], sizes[1] + SIGNIFICANT * chance
        ) or not _varies_along_joins(turned):
            return 0.0
        steps.append(squares[0] - squares[1])
    return max(float(np.mean(steps)), 0.0)


def _is_eight_bit(pixels: Array) -> bool:
    lines = pixels[..., ::PERIOD, :]
    return bool(lines.min() >= 0 and lines.max() <= 255 and np.mean(lines == np.rint(lines)) > 0.9)


def _roughness(lines: Array) -> Array:
    """Mean size and mean square of the steps along lines: at block boundaries, and between."""
    steps = np.abs(np.diff(lines, 3) / 2)  # third differences ignore slopes and curvature
    steps = steps[..., : steps.shape[-1] // PERIOD * PERIOD].reshape(-1, PERIOD)
    by_phase = np.stack([steps.mean(0, dtype=float), np.square(steps).mean(0, dtype=float)])
    by_phase = np.roll(by_phase, -by_phase[0].argmax(), 1)
    return np.stack([by_phase[:, 0], by_phase[:, 2:-1].mean(1)], 1)


def _varies_along_joins(planes: list[Array]) -> bool:
    """JPEG's steps change from each line to the next. A chequered scene's do so only at corners."""
    ratios = []
    for pixels in planes[:4]:
        changes = np.diff(pixels, axis=-2)
        sizes = np.array([_roughness(changes[..., k::PERIOD, :])[0] for k in range(PERIOD)])
        ratios.append(np.sort(sizes[:, 0] / (sizes[:, 1] + 1e-3)))
    return bool(np.mean(ratios, axis=0)[2] > CLEAR)
