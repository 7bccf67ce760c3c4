"""The inputs of `speed.py` besides the plain mosaic. Each is made once, and kept in a folder."""

from pathlib import Path

import numpy as np
import tifffile
from harness import PERIOD, SIGMA, TILE, observed
from scipy import ndimage, signal

import tilerestore

WIDEFIELD = "widefield:na=1.4,wavelength=520nm,ni=1.515,dxy=100nm,dz=200nm"
OFFSET = 100
SPOT = 150_000


def holes(folder: Path, side: int) -> Path:
    """The mosaic in a tilted footprint, with masked clouds over 4% of it. Nodata is 0."""
    if not (path := folder / "holes.tif").exists():
        image = observed(range(side), range(side))
        y, x = np.ogrid[:side, :side]
        across, down = x + (y - side) // 8, y - x // 8
        image[(np.minimum(across, down) < 0) | (np.maximum(across, down) > side * 7 // 8)] = 0
        clouds = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side // 4,) * 2), 12)
        image[(clouds > np.quantile(clouds, 0.96)).repeat(4, 0).repeat(4, 1)] = 0
        tifffile.imwrite(path, image, tile=(TILE, TILE))
    return path


def spots(folder: Path, side: int) -> tuple[Path, np.ndarray]:
    """Photon counts of spots on a dark ground, and one period of their truth."""
    rng = np.random.default_rng(0)
    points = np.where(rng.random((PERIOD, PERIOD)) < 0.004, rng.uniform(1e3, 8e3, PERIOD), 0)
    truth = 5 + ndimage.gaussian_filter(points, 0.7, mode="wrap")
    if not (path := folder / "spots.tif").exists():
        blurred = np.tile(ndimage.gaussian_filter(truth, SIGMA, mode="wrap"), (side // PERIOD,) * 2)
        tifffile.imwrite(path, (OFFSET + rng.poisson(blurred)).astype("uint16"), tile=(TILE, TILE))
    return path, OFFSET + truth


def psf_grid(folder: Path, side: int) -> Path:
    """4 x 4 nodes, which widen from the first corner to the mosaic's own blur."""
    nodes, path = np.linspace(0, side - 1, 4), folder / "grid.tif"
    widths = SIGMA - 0.02 * np.arange(16)[::-1].reshape(4, 4) / 2
    kernels = [[tilerestore.psf_model(f"gaussian:{width}") for width in row] for row in widths]
    path.unlink(missing_ok=True)
    tilerestore.PSFGrid(kernels, y=nodes, x=nodes).save(path)
    return path


def widefield(folder: Path, shape: tuple[int, ...]) -> tuple[Path, np.ndarray, tuple[int, ...]]:
    """Beads and balls that go on past the sides of a stack. Also its truth and the PSF's shape."""
    rng = np.random.default_rng(0)
    psf = tilerestore.psf_model(WIDEFIELD, like=np.zeros(shape, "u1"), axes="ZYX").kernel
    size = (shape[0], *np.add(shape, psf.shape)[1:] - 1)
    chance = rng.random(size, "float32")
    balls = ndimage.distance_transform_edt(chance > 3e-6, (2, 1, 1)) < 24
    scene = 10 + ndimage.gaussian_filter(SPOT * (chance > 1 - 5e-5) + np.float32(1500) * balls, 0.5)
    inside = (
        slice(None),
        *(slice(p // 2, p // 2 + n) for p, n in zip(psf.shape[1:], shape[1:], strict=True)),
    )
    blurred = signal.fftconvolve(scene.astype("float32"), psf.astype("float32"), "same")[inside]
    counts = (OFFSET + rng.poisson(np.maximum(blurred, 0))).astype("uint16")
    tifffile.imwrite(path := folder / "stack.tif", counts, imagej=True, metadata={"axes": "ZYX"})
    return path, OFFSET + scene[inside], psf.shape
