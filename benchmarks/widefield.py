"""widefield.py FOLDER [SIDE]: a widefield stack of 60 planes, by the default method, in 4 GB.

The specimen and its noise repeat with a period that no tile shares. So a voxel on a seam has a twin
far from any, and their difference is what the tiling did.
"""

import json
import resource
import sys
from pathlib import Path

import numpy as np
import tifffile
import zarr
from harness import gain, restore
from scipy import fft, ndimage

import tilerestore

PLANES, PERIOD, OFFSET = 60, 384, 100
OPTICS = "widefield:na=1.4,wavelength=520nm,ni=1.515,dxy=108nm,dz=200nm"


def specimen(rng: np.random.Generator) -> np.ndarray:
    """Textured nuclei, and puncta."""
    shape = np.array([PLANES, PERIOD, PERIOD])
    scene = np.zeros(shape, "float32")
    for centre in rng.uniform((15, 0, 0), (45, PERIOD, PERIOD), (16, 3)):
        axes = zip(np.ogrid[tuple(map(slice, shape))], centre, shape, (12, 30, 30), strict=True)
        scene[sum((((x - c + n / 2) % n - n / 2) / r) ** 2 for x, c, n, r in axes) < 1] = 1500
    texture = ndimage.gaussian_filter(rng.standard_normal(shape), (1, 2, 2), mode="wrap")
    scene *= np.exp(0.4 * texture / texture.std())
    scene[tuple(rng.integers(0, shape, (200, 3)).T)] += 100_000
    return ndimage.gaussian_filter(scene, 0.5, mode="wrap")


def photograph(scene: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    psf = tilerestore.psf_model(f"{OPTICS},size={2 * PLANES - 1},221,221").kernel
    grid = (3 * PLANES, PERIOD, PERIOD)
    blurred = fft.irfftn(fft.rfftn(scene, grid) * fft.rfftn(psf.astype("float32"), grid), grid)
    clean = np.roll(blurred, [-(n // 2) for n in psf.shape], (0, 1, 2))[:PLANES]
    return (rng.poisson(np.maximum(clean, 0)) + OFFSET).astype("uint16")


def main(folder: Path, side: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rng, source, output = np.random.default_rng(0), folder / "stack.tif", folder / "stack.zarr"
    truth = specimen(rng)
    seen, places = photograph(truth, rng), np.arange(side) % PERIOD
    planes = (plane[places][:, places] for plane in seen)
    shape = (PLANES, side, side)
    tifffile.imwrite(source, planes, shape=shape, dtype="u2", ome=True, metadata={"axes": "ZYX"})
    flags = ["--memory", "4GB", "--dtype", "float32", "--report", folder / "report.json"]
    run = restore(source, output, *flags, psf=OPTICS)
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    report = json.loads((folder / "report.json").read_text())
    print(
        f"{run.seconds:.0f} s ({cpu:.0f} s of CPU), {run.mib:.0f} MiB (planned"
        f" {report['memory'] / 2**20:.0f}); {report['tiles']} tiles of {report['tile_shape']},"
        f" {report['models'][0]['iterations']} iterations"
    )
    result, seam = zarr.open_array(output / "0", mode="r"), report["tile"]
    if seam < side:
        rows, columns = np.arange(PERIOD, 2 * PERIOD), np.arange(seam - 16, seam + 16)
        on, twin = (result.oindex[:, rows, columns + shift] for shift in (0, -PERIOD))
        true = truth[..., columns % PERIOD] + OFFSET
        share = np.sqrt(np.mean((on - twin) ** 2) / np.mean((twin - true) ** 2))
        gains = [gain(true, seen[..., columns % PERIOD], part) for part in (on, twin)]
        print(f"on a seam {gains[0]:.2f} dB, away from it {gains[1]:.2f} dB;", end=" ")
        print(f"they differ by {share:.2f} of the remaining error")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 2048)
