"""memory.py FOLDER [METHOD...]: measured peak memory against --memory, in 2-D and 3-D.

The budgets are tight, so that the plan must shrink its tiles, and the images have holes.
"""

import json
import sys
from pathlib import Path

import numpy as np
from harness import observed, restore

from tilerestore.methods.registry import METHODS, options_of

CASES = {
    "2-D": ((4096, 4096), "gaussian:2", (256, 512)),
    "3-D": ((48, 384, 384), "gaussian:2,1.5,1.5", (512,)),
}
"""Shape, PSF, and budgets in MiB."""


def write_case(path: Path, shape: tuple[int, ...]) -> Path:
    planes = [
        observed(range(z, z + shape[-2]), range(shape[-1]))
        for z in range(np.prod(shape[:-2], dtype=int))
    ]
    image = np.reshape(planes, shape)
    image[..., 200:300, 100:400] = 0
    np.save(path, image)
    return path


def main(folder: Path, methods: list[str]) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    held = True
    for name, (shape, psf, budgets) in CASES.items():
        source = write_case(folder / "memory.npy", shape)
        for method in methods:
            few = (
                ("--iterations", 3)
                if method != "auto" and "iterations" in options_of(method)
                else ()
            )
            for budget in budgets:
                flags = ["--method", method, *few, "--nodata", 0, "--axes", "ZYX"[-len(shape) :]]
                flags += ["--memory", f"{budget}MiB", "--report", folder / "report.json"]
                peak = restore(source, folder / "out.zarr", *flags, psf=psf).mib
                report = json.loads((folder / "report.json").read_text())
                held &= peak <= budget
                print(
                    f"{name} {method:16} budget {budget}, planned {report['memory'] / 2**20:.0f},"
                    f" measured {peak:.0f} MiB; tile {report['tile_shape']} x {report['workers']}",
                    flush=True,
                )
    return held


if __name__ == "__main__":
    sys.exit(not main(Path(sys.argv[1]), sys.argv[2:] or list(METHODS)))
