"""The least that any such tool must do for a mosaic, on every core and with no start-up."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from harness import TILE, remove
from scipy import fft


def _on_threads(task: Callable[[int], object], count: int, threads: int | None = None) -> float:
    start = time.perf_counter()
    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        for _ in pool.map(task, range(count)):
            pass
    return time.perf_counter() - start


def bare_transforms(pixels: int, threads: int | None = None) -> float:
    """Seconds to take each pixel through a float32 real FFT and back, in cache-sized blocks."""
    block = np.random.default_rng(0).random((TILE, TILE), "float32")
    return _on_threads(
        lambda _: fft.irfft2(fft.rfft2(block), block.shape).size, pixels // block.size, threads
    )


def bare_copy(source: Path, folder: Path) -> float:
    """Seconds to read each tile, compress it as we do and write it as a file."""
    folder.mkdir()
    with tifffile.TiffFile(source) as file:
        page, handle = file.pages.first, file.filehandle.fileno()

        def copy(tile: int) -> None:
            raw = os.pread(handle, page.databytecounts[tile], page.dataoffsets[tile])
            packed = imagecodecs.blosc_encode(
                raw, 5, compressor="lz4", shuffle=2, typesize=2, numthreads=1
            )
            (folder / str(tile)).write_bytes(packed)

        seconds = _on_threads(copy, len(page.dataoffsets))
    remove(folder)
    return seconds
