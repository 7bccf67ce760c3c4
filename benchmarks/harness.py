"""What the benchmarks share: a mosaic with a known truth, and timing a whole process."""

import contextlib
import functools
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import tifffile
import zarr
from scipy import ndimage
from skimage import data

COMMAND = str(Path(sys.executable).with_name("tilerestore"))
SIGMA = 2.0
PSF = ("--psf", f"gaussian:{SIGMA}")
NOISE = 8.0
TILE = 512
PERIOD = 1024


@functools.cache
def period() -> tuple[np.ndarray, np.ndarray]:
    """The truth and its blurred image: NASA's portrait of Eileen Collins, mirrored to repeat."""
    picture = 200 + 12 * data.astronaut()[..., 1].astype("float32")
    truth = np.pad(picture, [(0, 512), (0, 512)], "symmetric")
    return truth, ndimage.gaussian_filter(truth, SIGMA, mode="wrap")


def observed(rows: range, columns: range) -> np.ndarray:
    blurred = period()[1][np.array(rows) % PERIOD][:, np.array(columns) % PERIOD]
    noise = np.random.default_rng([rows.start, columns.start]).standard_normal(blurred.shape, "f4")
    return np.rint(blurred + NOISE * noise).astype("uint16")


def write_mosaic(path: Path, height: int, width: int) -> Path:
    """A uint16 TIFF in uncompressed tiles. An existing one is kept."""
    if path.exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    corners = ((y, x) for y in range(0, height, TILE) for x in range(0, width, TILE))
    tiles = (observed(range(y, y + TILE), range(x, x + TILE)) for y, x in corners)
    unfinished = path.with_suffix(".tmp")
    tifffile.imwrite(
        unfinished, tiles, shape=(height, width), dtype="u2", bigtiff=True, tile=(TILE, TILE)
    )
    return unfinished.rename(path)


def gain(truth: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
    """Improvement in signal-to-noise ratio, in dB."""
    return float(10 * np.log10(np.mean((before - truth) ** 2) / np.mean((after - truth) ** 2)))


def second_period(source: Path, restored: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Truth, input and output of a part of the mosaic that touches no border."""
    window = np.s_[PERIOD : 2 * PERIOD, PERIOD : 2 * PERIOD]
    with tifffile.TiffFile(source) as file:
        before = zarr.open(file.aszarr(), mode="r")[window]
    return period()[0], before, zarr.open_array(restored, mode="r")[window]


class Run(NamedTuple):
    seconds: float
    mib: float


def remove(output: Path) -> None:
    shutil.rmtree(output) if output.is_dir() else output.unlink(missing_ok=True)


def run(*command: object) -> Run:
    """Wall time and peak resident memory of a process. Needs Linux."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([str(word) for word in command], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with contextlib.suppress(OSError, IndexError):
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak = int(status.split("VmHWM:")[1].split()[0])
        time.sleep(0.005)
    if process.returncode:
        sys.exit(f"Failed: {' '.join(map(str, command))}")
    return Run(time.perf_counter() - start, peak / 1024)


def restore(source: Path, output: Path, *flags: object, psf: str | None = PSF[1]) -> Run:
    remove(output)
    return run(
        COMMAND, "restore", source, output, *(("--psf", psf) if psf else ()), "--quiet", *flags
    )


def median(runs: list[Run]) -> Run:
    return Run(*np.median(runs, axis=0))
