"""Our chunk code against zarr-python, in CPU seconds of a whole process.

Both write a uint16 image tile by tile, with the same chunks and codec, and then read it back as
the export to TIFF does: one chunk at a time. The time includes importing the library.
"""

import resource
import shutil
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

CHUNK, TILE = 512, 2048
SIDES = (2048, 8192)
REPEATS = 3


def ours(path: Path, side: int):
    from tilerestore.storage.chunks import ChunkedArray
    from tilerestore.storage.urls import locate

    array = ChunkedArray(locate(path), (side, side), "u2", (CHUNK, CHUNK))
    array.write_metadata()
    return array.write, array.read


def zarr_python(path: Path, side: int):
    import zarr

    codec = zarr.codecs.BloscCodec(cname="lz4", clevel=3, shuffle="bitshuffle")
    array = zarr.create_array(
        path, shape=(side, side), dtype="u2", chunks=(CHUNK, CHUNK), compressors=codec
    )
    return array.__setitem__, array.__getitem__


LIBRARIES = {"ours": ours, "zarr-python": zarr_python}


def squares(side: int, step: int):
    starts = range(0, side, step)
    return (np.s_[y : y + step, x : x + step] for y in starts for x in starts)


def write_and_read(library: str, path: Path, side: int) -> None:
    tile = np.random.default_rng(0).integers(1000, 1064, (TILE, TILE), "u2")
    write, read = LIBRARIES[library](path, side)
    for window in squares(side, TILE):
        write(window, tile)
    for window in squares(side, CHUNK):
        chunk = read(window)
    assert np.array_equal(chunk, tile[-CHUNK:, -CHUNK:])


def cpu_seconds(library: str, path: Path, side: int) -> float:
    def spent() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = spent()
    subprocess.run([sys.executable, __file__, path, library, str(side)], check=True)
    shutil.rmtree(path)
    return spent() - before


def table(folder: Path) -> Iterator[list[str]]:
    yield ["", "Ours", "zarr-python"]
    for side in SIDES:
        rounds = [
            [cpu_seconds(library, folder / "chunks.zarr", side) for library in LIBRARIES]
            for _ in range(REPEATS)
        ]
        own, peer = map(statistics.median, zip(*rounds, strict=True))
        yield [f"{side**2 / 1e6:.0f} Mpx", f"{own:.2f}", f"{peer:.2f}"]


if __name__ == "__main__":
    write_and_read(sys.argv[2], Path(sys.argv[1]), int(sys.argv[3]))
