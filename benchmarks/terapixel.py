"""How a job of 200,000 tiles starts, and what it costs the scheduler.

Scheduler and workers are processes on this machine. The job is stopped after `SECONDS`.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
import zarr
from harness import COMMAND, observed, remove

CHUNK, CHUNKS_A_SIDE = 512, 4 * 448
SECONDS = 15


def write_input(path: Path) -> None:
    """Every chunk is a link to the first, which gives 842 Gpx of pixels in no space."""
    array = zarr.create_array(
        path, shape=(CHUNK * CHUNKS_A_SIDE,) * 2, chunks=(CHUNK, CHUNK), dtype="u2"
    )
    array[:CHUNK, :CHUNK] = observed(range(CHUNK), range(CHUNK))
    for index in range(1, CHUNKS_A_SIDE):
        os.symlink("0", path / f"c/0/{index}")
        os.symlink("0", path / f"c/{index}")


def finished(output: Path) -> int:
    journals = output.with_suffix(".zarr.partial").glob("work-*/done/restoring/*")
    return sum(journal.read_text().count(";") for journal in journals)


def dask(*words: object) -> psutil.Popen:
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [Path(sys.executable).with_name("dask"), *words, *loopback]
    return psutil.Popen(list(map(str, command)), stderr=subprocess.DEVNULL)


def table(folder: Path) -> Iterator[list[str]]:
    source, output, address = folder / "tera.zarr", folder / "tera-out.zarr", folder / "dask.json"
    for path in (source, output.with_suffix(".zarr.partial"), address):
        remove(path)
    write_input(source)
    processes = [scheduler := dask("scheduler", "--port", 0, "--scheduler-file", address)]
    try:
        processes += [
            dask("worker", "--no-nanny", "--nthreads", 1, "--scheduler-file", address)
            for _ in range(2)
        ]
        time.sleep(6)
        idle, start = scheduler.memory_info().rss, time.perf_counter()
        flags = ["--psf", "gaussian:2", "--method", "wiener", "--scheduler", address, "--quiet"]
        processes.append(client := psutil.Popen([COMMAND, "restore", source, output, *flags]))
        while not finished(output) and client.poll() is None:
            time.sleep(0.05)
        first = f"{time.perf_counter() - start:.1f}"
        time.sleep(SECONDS)
        sizes = idle, scheduler.memory_info().rss, client.memory_info().rss
        yield ["Seconds to the first tile", "Scheduler idle, MiB", "at work", "Client, MiB"]
        yield [first, *(f"{size / 2**20:.0f}" for size in sizes)]
    finally:
        for process in reversed(processes):
            process.terminate()
            process.wait()
        remove(output.with_suffix(".zarr.partial"))
