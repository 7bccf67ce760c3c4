"""Running the real command, and reading what it wrote with other software."""

import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import tifffile
import zarr

COMMAND = str(Path(sysconfig.get_path("scripts")) / "tilerestore")
WIENER = {"psf": "gaussian:1.5", "method": "wiener"}
WIENER_FLAGS = ["--psf", "gaussian:1.5", "--method", "wiener"]


def cli(*arguments, **options):
    return subprocess.run(
        [COMMAND, *map(str, arguments)], capture_output=True, text=True, **options
    )


def levels(path):
    if str(path).endswith(".zarr"):
        group = zarr.open_group(path, mode="r")
        datasets = group.attrs.get("ome", group.attrs)["multiscales"][0]["datasets"]
        return [group[dataset["path"]][...] for dataset in datasets]
    with tifffile.TiffFile(path) as file:
        return [level.asarray() for level in file.series[0].levels]


def read(path):
    return levels(path)[0]


def assert_same_image(first, second):
    for one, other in zip(levels(first), levels(second), strict=True):
        np.testing.assert_array_equal(one, other)
