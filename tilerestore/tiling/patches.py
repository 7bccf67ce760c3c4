"""The bounded sample on which a model is fitted. It depends on the image and the PSF alone."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tilerestore.core.planes import Array, ArrayPlane, Patch, Plane, working_dtype
from tilerestore.core.windows import Shape, Window, clip, grow, whole
from tilerestore.errors import warn
from tilerestore.tiling.grid import Grid

BUDGET = {2: 2**20, 3: 2**21}
"""Pixels in a sample, by the number of axes."""
LEAST_PATCH = {2: (256, 256), 3: (32, 96, 96)}
LARGEST_PATCH = {2: (1024, 1024), 3: (96, 160, 160)}
PSF_WIDTHS = {2: 4, 3: 2}
"""A patch spans this many PSFs, or its spectrum would show its own window and not the blur."""
TRIES_PER_PATCH = 8
READ_WHOLE = 2**22
"""One plane of up to so many pixels is read at once, which costs less than its patches."""
SEARCH_BLOCK = {2: (2048, 2048), 3: (16, 512, 512)}
SEARCH_LIMIT = 2**33
"""If every patch is constant, up to this many pixels are searched for one that differs."""
STRUCTURE_RATIO = 4.0
"""Block means that vary this much more than white noise would make them show an object."""


def sample_patches(planes: Sequence[Plane], psf_shape: Shape) -> list[Patch]:
    """Patches in the working type, from planes of one shape. Empty if nothing varies."""
    shape, ndim = planes[0].shape, len(psf_shape)
    size = math.prod(shape)
    if len(planes) == 1 and size <= READ_WHOLE:
        planes = [ArrayPlane(*planes[0].read(whole(shape)))]
    side = patch_shape(shape, psf_shape, len(planes))
    wanted = min(max(BUDGET[ndim] // math.prod(side), 2), 64)
    return best_patches(_places(planes, side), wanted) or _search(planes, side, wanted)


def best_patches(places: Iterator[tuple[Plane, Window]], wanted: int) -> list[Patch]:
    """The first patches that show structure, and a few blank ones."""
    structured: list[Patch] = []
    flat: list[Patch] = []
    for plane, window in itertools.islice(places, wanted * TRIES_PER_PATCH):
        patch = _prepared(plane.read(window))
        if _varies(patch):
            (structured if _has_structure(patch) else flat).append(patch)
            del flat[wanted:]
        if len(structured) >= wanted - min(len(flat), wanted // 8):
            break
    # A few blank patches show the noise well. Many would look like a scene with no detail.
    return structured + flat[: max(len(structured) // 7, 1) if structured else wanted]


def patch_shape(shape: Shape, psf_shape: Shape, planes: int = 1) -> Shape:
    ndim = len(shape)
    if math.prod(shape) * min(planes, 4) <= BUDGET[ndim]:
        return shape
    limits = zip(shape, psf_shape, LEAST_PATCH[ndim], LARGEST_PATCH[ndim], strict=True)
    return tuple(
        min(size, largest, max(least, -(-PSF_WIDTHS[ndim] * width // 32) * 32))
        for size, width, least, largest in limits
    )


def _places(planes: Sequence[Plane], side: Shape) -> Iterator[tuple[Plane, Window]]:
    """Each patch of a lattice once, ordered so that the first few are already spread evenly."""
    shape = planes[0].shape
    counts = (len(planes), *(-(-size // n) for size, n in zip(shape, side, strict=True)))
    varying = [axis for axis, count in enumerate(counts) if count > 1]
    steps = dict(zip(varying, even_steps(len(varying)), strict=True))
    seen: set[Shape] = set()
    for n in range(8 * math.prod(counts)):
        cell = tuple(int((0.5 + n * steps.get(a, 0)) % 1 * count) for a, count in enumerate(counts))
        if cell not in seen:
            seen.add(cell)
            spread = zip(cell[1:], counts[1:], shape, side, strict=True)
            starts = (i * (size - n) // max(count - 1, 1) for i, count, size, n in spread)
            yield planes[cell[0]], tuple(slice(s, s + n) for s, n in zip(starts, side, strict=True))


def even_steps(count: int) -> Array:
    """Roberts' low-discrepancy sequence: steps are powers of the root of x^(d+1) = x + 1."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (count + 1))
    return root ** -np.arange(1.0, count + 1)


def _prepared(patch: Patch) -> Patch:
    pixels = patch.pixels.astype(working_dtype(patch.pixels.dtype), order="C")
    if patch.valid is None:
        return Patch(pixels)
    pixels[~patch.valid] = 0
    return Patch(pixels, patch.valid.copy())


def _varies(patch: Patch) -> bool:
    values = patch.measured
    return values.size > 0 and bool(values.min() < values.max())


def _has_structure(patch: Patch, run: int = 16) -> bool:
    """Whether a patch holds more than noise, judged on runs of pixels along its rows."""
    values = patch.measured.ravel()
    if values.size < patch.pixels.size / 2:
        return False
    if values.size < 16 * run:
        return True
    runs = values[: values.size // run * run].reshape(-1, run)[::3].astype(float)
    runs -= runs.mean()
    runs /= np.abs(runs).max() or 1
    white = np.mean(np.diff(runs) ** 2) / 2
    means = runs.mean(axis=1) ** 2
    # The second test finds a few small objects, which hardly move the first.
    return bool(means.mean() * run > STRUCTURE_RATIO * white or means.max() * run > 50 * white)


def _search(planes: Sequence[Plane], side: Shape, wanted: int) -> list[Patch]:
    """Go through the planes for the few pixels that differ from the rest."""
    shape = planes[0].shape
    grid = Grid(shape, SEARCH_BLOCK[len(shape)])
    blocks = ((plane, window) for plane in planes for window in grid)
    found: list[Patch] = []
    searched = 0
    for plane, window in blocks:
        window = clip(grow(window, [1] * len(shape)), shape)  # A step may lie between two blocks.
        block = plane.read(window)
        if _varies(block):
            odd = block.pixels != block.measured.flat[0]
            first = np.argmax(odd if block.valid is None else odd & block.valid)
            around = zip(window, np.unravel_index(first, odd.shape), side, shape, strict=True)
            starts = [min(max(s.start + int(i) - n // 2, 0), size - n) for s, i, n, size in around]
            patch = plane.read(tuple(slice(s, s + n) for s, n in zip(starts, side, strict=True)))
            found += [_prepared(patch)] * _varies(patch)
        searched += block.pixels.size
        if len(found) == wanted or (found and searched > SEARCH_LIMIT // 16):
            break
        if searched > SEARCH_LIMIT:
            warn("Every sampled pixel of a channel has the same value, so it is copied unchanged.")
            break
    return found
