"""speed.py FOLDER [TABLE...]: measure the tables of docs/performance.md, and write them there.

Run it on a quiet Linux machine, with 10 GB of disk free in FOLDER.
"""

import json
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import chunks
import grids
import harness
import limits
import numpy as np
import rasterio
import scenes
import terapixel
import tifffile
from harness import COMMAND, PERIOD, Run, median, remove, restore, run, write_mosaic

import tilerestore

PAGE = Path(__file__).parents[1] / "docs/performance.md"
SIDE = 8192
REPEATS = 3
WIENER = ("--method", "wiener")
Rows = Iterator[list[str]]


def mosaic(folder: Path, side: int) -> Path:
    return write_mosaic(folder / f"tiles-{side}.tif", side, side)


def in_turn(*measures: Callable[[], Run]) -> list[Run]:
    """Each one's median, taking turns so that a slow minute falls on all alike."""
    rounds = [[measure() for measure in measures] for _ in range(REPEATS)]
    return [median(list(runs)) for runs in zip(*rounds, strict=True)]


def peer(source: Path, output: Path) -> Run:
    remove(output)
    return run(sys.executable, Path(__file__).with_name("peer.py"), source, output)


def gain_of(source: Path, output: Path, truth: np.ndarray) -> str:
    """On the measured pixels of one period, away from the border."""
    window = np.s_[4 * PERIOD : 5 * PERIOD, 4 * PERIOD : 5 * PERIOD]
    before, after = (tilerestore.open(path).data[window].compute() for path in (source, output))
    return f"{harness.gain(truth[before > 0], before[before > 0], after[before > 0]):+.1f}"


def against_peer(folder: Path, side: int, cases: dict[str, tuple]) -> Rows:
    """A case is its least speed against the peer, its input, truth and output, and its flags."""
    source, truth = mosaic(folder, side), harness.period()[0]
    theirs, *ours = in_turn(
        partial(peer, source, folder / "peer.zarr"),
        *(partial(restore, case[1], case[3], *case[4:], psf=None) for case in cases.values()),
    )
    least = min(limits.bare_copy(source, folder / "copy") for _ in range(REPEATS))
    yield [
        "",
        "Seconds",
        "Against the peer",
        "Target",
        "Share of the limit",
        "Peak MiB",
        "Gain, dB",
    ]
    yield ["The limit", f"{least:.1f}", f"{theirs.seconds / least:.1f}×", "", "100%", "", ""]
    cases = {"The peer": (None, source, truth, folder / "peer.zarr"), **cases}
    for (name, (target, source, truth, output, *_)), result in zip(
        cases.items(), [theirs, *ours], strict=True
    ):
        speed = [f"{theirs.seconds / result.seconds:.2f}×", f"{target}×" if target else ""]
        costs = [f"{least / result.seconds:.0%}", f"{result.mib:.0f}"]
        yield [name, f"{result.seconds:.1f}", *speed, *costs, gain_of(source, output, truth)]
        remove(output)


def methods(folder: Path) -> Rows:
    source, truth = mosaic(folder, 2 * SIDE), harness.period()[0]
    flags = (*harness.PSF, "--levels", 1, "--method")
    cases = {
        f"`{method}`": (target, source, truth, folder / f"{method}.zarr", *flags, method)
        for method, target in (("wiener", 6), ("auto", 2))
    }
    return against_peer(folder, 2 * SIDE, cases)


def default(folder: Path) -> Rows:
    clean, psf = (mosaic(folder, SIDE), harness.period()[0]), harness.PSF
    holes, grid = (scenes.holes(folder, SIDE), clean[1]), scenes.psf_grid(folder, SIDE)
    cases = {
        "The mosaic": (1.5, *clean, folder / "clean.zarr", *psf),
        "with no `--psf`": (1.2, *clean, folder / "blind.zarr"),
        "to OME-TIFF": (1.2, *clean, folder / "clean.ome.tif", *psf),
        "with a 4 × 4 PSF grid": (None, *clean, folder / "grid.zarr", "--psf", grid),
        "with a nodata collar and clouds": (
            0.8,
            *holes,
            folder / "holes.zarr",
            *psf,
            "--nodata",
            0,
        ),
        "Spots on a dark ground": (0.25, *scenes.spots(folder, SIDE), folder / "spots.zarr", *psf),
    }
    return against_peer(folder, SIDE, cases)


def widefield(folder: Path) -> Rows:
    shape, output, report = (48, 256, 256), folder / "stack.zarr", folder / "stack.json"
    source, truth, psf = scenes.widefield(folder, shape)
    flags = ("--dtype", "float32", "--report", report)
    (result,) = in_turn(partial(restore, source, output, *flags, psf=scenes.WIDEFIELD))
    facts = json.loads(report.read_text())
    count = facts["models"][0]["iterations"]
    plain = 2 * count * limits.bare_transforms(np.add(shape, psf) - 1)
    gain = harness.gain(truth, tifffile.imread(source), tilerestore.open(output).values)
    yield ["Iterations", "Seconds", "Plain FFTs, seconds", "Peak MiB", "Planned MiB", "Gain, dB"]
    memory = [f"{result.mib:.0f}", f"{facts['memory'] / 2**20:.0f}"]
    yield [str(count), f"{result.seconds:.1f}", f"{plain:.1f}", *memory, f"{gain:+.1f}"]


def gigapixel(folder: Path) -> Rows:
    side, output = 4 * SIDE, folder / "out.zarr"
    source = mosaic(folder, side)
    with warnings.catch_warnings(action="ignore"), rasterio.open(source, "r+") as file:
        file.crs, file.transform = "EPSG:32615", rasterio.Affine(0.5, 0, 5e5, 0, -0.5, 4e6)
    odd = f"y=0:{side - 1},x=0:{side - 1}"
    cases = {
        "OME-Zarr": (None, output),
        "OME-TIFF": (1.5, folder / "out.ome.tif"),
        "Cloud Optimized GeoTIFF": (1.5, folder / "out.tif"),
        "the same, with odd sides": (1.5, folder / "out.tif", "--region", odd),
        "OME-Zarr, on one core": (None, output, "--workers", 1),
    }
    yield ["To", "Seconds", "Times OME-Zarr's", "Target", "Peak MiB"]
    seconds = []
    for name, (target, path, *flags) in cases.items():
        result = restore(source, path, *WIENER, *flags)
        remove(path)
        seconds.append(result.seconds)
        ratio = [f"{seconds[-1] / seconds[0]:.2f}", str(target or "")]
        yield [name, f"{result.seconds:.1f}", *ratio, f"{result.mib:.0f}"]


def start(folder: Path) -> Rows:
    source = write_mosaic(folder / "small.tif", 512, 512)
    commands = {
        "Python alone": partial(run, sys.executable, "-c", ""),
        "`tilerestore --help`": partial(run, COMMAND, "--help"),
        "`wiener` on 512 × 512 pixels": partial(restore, source, folder / "out.zarr", *WIENER),
        "`auto` on the same": partial(restore, source, folder / "out.zarr"),
    }
    yield ["", "Seconds", "Peak MiB"]
    for name, result in zip(commands, in_turn(*commands.values()), strict=True):
        yield [name, f"{result.seconds:.2f}", f"{result.mib:.0f}"]


TABLES = {
    "methods": methods,
    "default": default,
    "grids": grids.table,
    "widefield": widefield,
    "gigapixel": gigapixel,
    "start": start,
    "chunks": chunks.table,
    "terapixel": terapixel.table,
}


def main(folder: Path, names: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    restore(mosaic(folder, SIDE), folder / "out.ome.tif")  # Compiles what single runs need.
    for name in names:
        head, *rows = TABLES[name](folder)
        table = "".join(f"| {' | '.join(row)} |\n" for row in (head, ["---"] * len(head), *rows))
        print(table, flush=True)
        place = rf"(?<=<!-- {name} -->\n)(\|.*\n)*"
        PAGE.write_text(re.sub(place, table, PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), sys.argv[2:] or list(TABLES))
