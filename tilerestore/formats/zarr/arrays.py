"""An array that zarr-python reads. It pickles as its location, and opens when first read."""

import hashlib
import itertools
import json
import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from tilerestore.core.windows import Window
from tilerestore.errors import InputError, warn
from tilerestore.formats.common.axes import Layout
from tilerestore.formats.zarr.store import LocationStore
from tilerestore.storage.documents import MARKERS, holds, is_absent
from tilerestore.storage.locations import Location

_LOCAL_STAMPS, _REMOTE_STAMPS = 16384, 256
"""How many files a fingerprint looks at: a fraction of a second's worth."""
_REMOTE_THREADS = 16
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class ForeignArray:
    location: Location
    layout: Layout

    def __reduce__(self) -> tuple[Any, ...]:
        return ForeignArray, (self.location, self.layout)

    @cached_property
    def array(self) -> zarr.Array:
        zarr_format: Any = 3 if holds(self.location, "zarr.json") else 2
        return zarr.open_array(LocationStore(self.location), mode="r", zarr_format=zarr_format)

    def read(self, window: Window) -> NDArray[Any]:
        try:
            pixels = self.layout.read(window, lambda stored: np.asarray(self.array[stored]))
        except (OSError, MemoryError):
            raise
        except Exception as error:  # each codec has its own
            raise InputError(
                f"{self.location} has a damaged or truncated chunk ({error}). "
                "Write or copy the store again."
            ) from error
        return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)

    def fingerprint(self) -> str:
        """A digest of the metadata and each file's size and date. Samples the files, if many.

        A folder's date changes when any file in it is replaced, so a sample takes those too.
        """
        local = self.location.path is not None
        keys, complete = self._sample_keys(_LOCAL_STAMPS if local else _REMOTE_STAMPS)
        if local and not complete:
            keys += sorted({key.rpartition("/")[0] for key in keys})
        with ThreadPoolExecutor(_REMOTE_THREADS) as pool:
            stamps = list(map(self._stamp, keys) if local else pool.map(self._stamp, keys))
        state = json.dumps([self.array.metadata.to_dict(), stamps], default=str, sort_keys=True)
        return hashlib.sha256(state.encode()).hexdigest()

    def _sample_keys(self, limit: int) -> tuple[list[str], bool]:
        file_shape = self.array.shards or self.array.chunks
        grid = [-(-n // side) for n, side in zip(self.array.shape, file_shape, strict=True)]
        count = math.prod(grid)
        # Unlike a fixed stride, the golden ratio cannot fall into step with the grid's width.
        spread = (int(i * _GOLDEN % 1 * count) for i in range(limit - 1))
        numbers = range(count) if count <= limit else sorted({*spread, count - 1})
        indices = np.transpose(np.unravel_index(numbers, grid)).tolist()
        return [self.array.metadata.encode_chunk_key(tuple(i)) for i in indices], count <= limit

    def _stamp(self, key: str) -> tuple[int, str] | None:
        try:
            return (self.location / key).stat()
        except OSError as error:
            if is_absent(self.location, error):
                return None
            raise


def check_chunk_files(location: Location, array: zarr.Array) -> None:
    """Detect a store with no chunks or with misplaced ones, which zarr would read as blank."""
    metadata = {*MARKERS, ".zattrs"}
    keys = set(itertools.islice(location.walk(), 2 * len(metadata)))
    if keys and keys <= metadata:
        warn(f"{location} holds no chunks, so it reads as blank. Was it written to the end?")
    is_flat = getattr(array.metadata, "dimension_separator", None) == "."
    if is_flat and any(re.fullmatch(r"\d+(/\d+)+", key) for key in keys):
        raise InputError(
            f"{location} keeps its chunks in nested folders, but does not say so. "
            'Add "dimension_separator": "/" to its .zarray file.'
        )
