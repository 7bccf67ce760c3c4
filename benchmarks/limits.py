"""The least that any such tool must do for a mosaic, on every core and with no start-up."""

import os
import time
import timeit
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from harness import remove
from scipy import fft


def _on_threads(task: Callable[[int], object], count: int) -> float:
    start = time.perf_counter()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for _ in pool.map(task, range(count)):
            pass
    return time.perf_counter() - start


def bare_transforms(shape: Sequence[int]) -> float:
    """Seconds to take a float32 array of at least this shape through a real FFT and back."""
    values = np.ones([fft.next_fast_len(n, real=True) for n in shape], "float32")
    with fft.set_workers(-1):
        return min(timeit.repeat(lambda: fft.irfftn(fft.rfftn(values)), number=1, repeat=3))


def bare_copy(source: Path, folder: Path) -> float:
    """Seconds to read each tile, compress it as we do and write it as a file."""
    folder.mkdir()
    with tifffile.TiffFile(source) as file:
        page, handle = file.pages.first, file.filehandle.fileno()

        def copy(tile: int) -> None:
            raw = os.pread(handle, page.databytecounts[tile], page.dataoffsets[tile])
            packed = imagecodecs.blosc_encode(
                raw, 3, compressor="lz4", shuffle=2, typesize=2, numthreads=1
            )
            (folder / str(tile)).write_bytes(packed)

        seconds = _on_threads(copy, len(page.dataoffsets))
    remove(folder)
    return seconds
