"""What a grid of PSFs costs and gains against one PSF, where the blur does change."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import tifffile
from harness import NOISE, PERIOD, TILE, gain, median, period, restore
from scipy import ndimage, signal

import tilerestore

SIDE, FIELD = 8192, 2048
SIGMAS = np.linspace(1, 2.4, 15)
STACK = (160, 256, 256)
LENS = "confocal:na=1.3,wavelength=520nm,ni=1.515,ns=1.4,dxy=90nm,dz=200nm"
REPEATS = 3
Sigma = Callable[[np.ndarray, np.ndarray], np.ndarray]


def drifting(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return 1 + 1.4 * (0.25 * y + 0.75 * x) / SIDE


def soft_corners(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return 1 + 2.8 * ((y % FIELD / FIELD - 0.5) ** 2 + (x % FIELD / FIELD - 0.5) ** 2)


def mosaic(path: Path, sigma: Sigma) -> Path:
    """The usual mosaic, with a Gaussian blur of its own at each pixel."""
    if path.exists():
        return path
    blurred = np.array([ndimage.gaussian_filter(period()[0], s, mode="wrap") for s in SIGMAS])

    def tile(top: int, left: int) -> np.ndarray:
        y, x = np.mgrid[top : top + TILE, left : left + TILE]
        rank = np.interp(sigma(y, x), SIGMAS, np.arange(len(SIGMAS)) * (1 - 1e-9))
        low, high = (blurred[rank.astype(int) + n, y % PERIOD, x % PERIOD] for n in (0, 1))
        light = low + rank % 1 * (high - low)
        return np.rint(np.random.default_rng([top, left]).normal(light, NOISE)).astype("uint16")

    tiles = (tile(y, x) for y in range(0, SIDE, TILE) for x in range(0, SIDE, TILE))
    tifffile.imwrite(path, tiles, shape=(SIDE, SIDE), dtype="u2", tile=(TILE, TILE))
    return path


def grid_file(path: Path, sigma: Sigma, side: int, **period: int) -> Path:
    nodes = np.linspace(0, side - 1, 5)
    kernels = [[tilerestore.psf_model(f"gaussian:{sigma(y, x)}") for x in nodes] for y in nodes]
    tilerestore.PSFGrid(kernels, y=nodes, x=nodes, **period).save(path, overwrite=True)
    return path


def deep_stack(path: Path) -> np.ndarray:
    """Spots in a watery sample under an oil lens, each plane with its own PSF. Gives the truth."""
    rng = np.random.default_rng(0)
    truth = 5 + ndimage.gaussian_filter(np.float32(4e4) * (rng.random(STACK, "f4") < 3e-4), 1)
    if not path.exists():
        seen = np.empty(STACK, "uint16")
        for z in range(0, STACK[0], 4):
            psf = tilerestore.psf_model(f"{LENS},depth={0.2 * (z + 1.5):g}um").kernel
            padded = np.pad(truth, [(n // 2, n // 2) for n in psf.shape], "symmetric")
            slab = signal.fftconvolve(padded[z : z + 3 + len(psf)], psf.astype("f4"), "valid")
            seen[z : z + 4] = rng.poisson(np.maximum(slab, 0))
        tifffile.imwrite(path, seen, imagej=True, metadata={"axes": "ZYX"})
    return truth


def table(folder: Path) -> Iterator[list[str]]:
    slide, fields = (
        mosaic(folder / "drift.tif", drifting),
        mosaic(folder / "fields.tif", soft_corners),
    )
    across = grid_file(folder / "drift-grid.tif", drifting, SIDE)
    repeating = grid_file(folder / "field-grid.tif", soft_corners, FIELD, period=FIELD)
    stack, output = folder / "deep.tif", folder / "out.zarr"
    truths = dict.fromkeys((slide, fields), np.tile(period()[0], (SIDE // PERIOD,) * 2))
    truths[stack] = deep_stack(stack)
    wiener = ("--method", "wiener")
    cases = {
        "Drifting focus, 5 × 5 grid": (slide, ["gaussian:1.7"], [across]),
        "the same, with `wiener`": (slide, ["gaussian:1.7", *wiener], [across, *wiener]),
        "the same, with `--psf-grid auto`": (slide, ["auto"], ["auto", "--psf-grid", "auto"]),
        f"Soft corners, 5 × 5 in fields of {FIELD}": (fields, ["gaussian:1.5"], [repeating]),
        "A stack, with `depth=follow`": (stack, [f"{LENS},depth=16um"], [f"{LENS},depth=follow"]),
    }
    yield ["", "Seconds", "Times one PSF's", "Peak MiB", "Gain, dB", "With one PSF"]
    for name, (source, *choices) in cases.items():
        runs, gains = [[], []], [0.0, 0.0]
        for repeat in range(REPEATS):
            for n, (psf, *flags) in enumerate(choices):
                runs[n].append(restore(source, output, *flags, psf=psf))
                if not repeat:
                    before, after = (tilerestore.open(path).values for path in (source, output))
                    gains[n] = gain(truths[source], before, after)
        one, grid = map(median, runs)
        costs = [f"{grid.seconds:.1f}", f"{grid.seconds / one.seconds:.2f}", f"{grid.mib:.0f}"]
        yield [name, *costs, f"{gains[1]:+.1f}", f"{gains[0]:+.1f}"]
