"""speed.py FOLDER [PART...]: the tables of docs/performance.md. Run it on a quiet machine.

Parts: peer, richardson-lucy, pyramid, workers, size, formats, help. It needs 10 GB of disk.
"""

import logging
import sys
from pathlib import Path

import harness
import limits
import numpy as np
import rasterio
from harness import COMMAND, Run, median, remove, restore, run, write_mosaic

SIDE = 16384
REPEATS = 3
WIENER = ("--method", "wiener")
ONE_LEVEL = ("--levels", 1)


def mosaic(folder: Path, side: int = SIDE) -> Path:
    return write_mosaic(folder / f"tiles-{side}.tif", side, side)


def in_turn(*measures) -> list[Run]:
    """Each one's median, taking turns so that a slow minute falls on all alike."""
    rounds = [[measure() for measure in measures] for _ in range(REPEATS)]
    return [median(list(runs)) for runs in zip(*rounds, strict=True)]


def against_the_peer(folder: Path) -> None:
    source = mosaic(folder)
    methods = ("wiener", "sar", "auto")

    def peer() -> Run:
        remove(folder / "peer.zarr")
        return run(
            sys.executable, Path(__file__).with_name("peer.py"), source, folder / "peer.zarr"
        )

    def ours(method: str):
        return lambda: restore(source, folder / f"{method}.zarr", "--method", method, *ONE_LEVEL)

    results = in_turn(peer, *map(ours, methods))
    transforms = min(limits.bare_transforms(SIDE**2) for _ in range(REPEATS))
    copy = min(limits.bare_copy(source, folder / "copy") for _ in range(REPEATS))
    print(f"Bare FFTs {transforms:.2f} s; bare read, compress and write {copy:.2f} s")
    outputs = ["peer.zarr", *(f"{method}.zarr/0" for method in methods)]
    for name, result, output in zip(("peer", *methods), results, outputs, strict=True):
        gain = harness.gain(*harness.second_period(source, folder / output))
        print(
            f"{name}: {result.seconds:.2f} s, {results[0].seconds / result.seconds:.2f}x the peer,"
            f" {(transforms + copy) / result.seconds:.0%} of the limit,"
            f" {result.mib:.0f} MiB, {gain:+.2f} dB"
        )


def richardson_lucy(folder: Path) -> None:
    import richardson_lucy

    richardson_lucy.main()


def pyramid(folder: Path) -> None:
    source, output = mosaic(folder), folder / "out.zarr"
    flat, full = in_turn(
        lambda: restore(source, output, *WIENER, *ONE_LEVEL),
        lambda: restore(source, output, *WIENER),
    )
    print(f"The default pyramid takes {full.seconds / flat.seconds:.2f}x the time of --levels 1")


def workers(folder: Path) -> None:
    """Start-up, fit and plan are timed by a dry run, and taken off."""
    from distributed import LocalCluster

    logging.disable(logging.INFO)  # RedLionfish, once imported, turns on everyone's logs.
    source, output = mosaic(folder, 2 * SIDE), folder / "out.zarr"

    def compare(kind: str, one: tuple, two: tuple) -> None:
        variants = [(*where, *dry) for where in (one, two) for dry in ((), ("--dry-run",))]
        runs = in_turn(
            *(lambda v=v: restore(source, output, *WIENER, *ONE_LEVEL, *v) for v in variants)
        )
        slow, fast = (runs[i].seconds - runs[i + 1].seconds for i in (0, 2))
        print(f"2 workers against 1, {kind}: {slow / fast:.2f}x ({slow:.2f} s, {fast:.2f} s)")

    bare = [[limits.bare_transforms(SIDE**2, n) for n in (1, 2)] for _ in range(2 * REPEATS)]
    print(f"2 threads against 1, bare FFTs: {np.median([one / two for one, two in bare]):.2f}x")
    compare("as threads", ("--workers", 1), ("--workers", 2))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **options) as one, LocalCluster(n_workers=2, **options) as two:
        compare("as a cluster", *(("--scheduler", c.scheduler_address) for c in (one, two)))


def size(folder: Path) -> None:
    from matplotlib.figure import Figure

    output, sides = folder / "out.zarr", np.array([5120, 10240, SIDE, 2 * SIDE])
    runs = in_turn(*(lambda s=s: restore(mosaic(folder, int(s)), output, *WIENER) for s in sides))
    for side, result in zip(sides, runs, strict=True):
        print(f"{side**2 / 1e6:.0f} Mpx: {result.seconds:.2f} s, {result.mib:.0f} MiB")
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    for axes, values, label in zip(
        figure.subplots(1, 2), np.transpose(runs), ("Seconds", "Peak memory, MiB"), strict=True
    ):
        axes.plot(sides**2 / 1e6, values, "o-")
        axes.set(xlabel="Megapixels", title=label, xlim=0, ylim=(0, 1.3 * values.max()))
        axes.grid(alpha=0.3)
    figure.savefig(folder / "scaling.png", dpi=100)
    shapes = [(SIDE // n, SIDE * n) for n in (1, 4, 16)]
    files = [write_mosaic(folder / f"strips-{w}.tif", h, w, strips=True) for h, w in shapes]
    runs = in_turn(*(lambda f=f: restore(f, output, *WIENER) for f in files))
    for (height, width), result in zip(shapes, runs, strict=True):
        print(f"zstd strips, {height} x {width}: {result.seconds:.2f} s, {result.mib:.0f} MiB")


def formats(folder: Path) -> None:
    source = write_mosaic(folder / "georeferenced.tif", 2 * SIDE, 2 * SIDE)
    with rasterio.open(source, "r+") as file:
        file.crs, file.transform = "EPSG:32615", rasterio.Affine(0.5, 0, 5e5, 0, -0.5, 4e6)
    for name in ("out.zarr", "out.ome.tif", "out.tif"):
        result = restore(source, folder / name, *WIENER)
        print(f"1074 Mpx to {name}: {result.seconds:.1f} s, {result.mib:.0f} MiB")
        remove(folder / name)
    source.unlink()


def help_text(folder: Path) -> None:
    print(f"tilerestore --help: {in_turn(lambda: run(COMMAND, '--help'))[0].seconds:.2f} s")


PARTS = {
    "peer": against_the_peer,
    "richardson-lucy": richardson_lucy,
    "pyramid": pyramid,
    "workers": workers,
    "size": size,
    "formats": formats,
    "help": help_text,
}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]).absolute())
