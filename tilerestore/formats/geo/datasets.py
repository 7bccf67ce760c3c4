"""Opening a file with GDAL, on a disk or through our own access to a store."""

import contextlib
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import rasterio
import tifffile
from rasterio._err import CPLE_BaseError
from rasterio.abc import FileContainer
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tilerestore.errors import truncated
from tilerestore.formats.common.ranges import open_stream
from tilerestore.formats.common.tiff_header import GDAL_METADATA, GEO_TAGS, copy_tags
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate

Dataset = Any
GDAL_ERRORS = (RasterioError, CPLE_BaseError)
CACHE_BYTES = 64 << 20
"""GDAL would take 5% of the machine's memory."""

_filtering = threading.RLock()


@contextlib.contextmanager
def no_georeferencing_warning() -> Iterator[None]:
    """Silence rasterio's warning about an image with no georeferencing."""
    with _filtering, warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        yield


def gdal_settings() -> Any:
    return rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_ERROR_ON_LIBJPEG_WARNING=True)


@contextlib.contextmanager
def reading(location: Location) -> Iterator[None]:
    """Apply our GDAL settings, and report GDAL's errors as damage to the file."""
    try:
        with gdal_settings():
            yield
    except GDAL_ERRORS as error:
        raise truncated(location, f"GDAL says: {error.__cause__ or error}".rstrip(".")) from error


def open_dataset(location: Location, beside: Sequence[Location], **options: Any) -> Dataset:
    """`beside` are the files that GDAL is to find next to a remote one."""
    with no_georeferencing_warning():
        if location.path is not None:
            return rasterio.open(location.path, **options)
        return rasterio.open(
            f"{_Folder.NAME}/{location.name}", opener=_Folder(location, beside), **options
        )


@contextlib.contextmanager
def open_stand_in(page: tifffile.TiffPage, sidecars: Sequence[Location]) -> Iterator[Dataset]:
    """A one-pixel TIFF with the tags of a page that GDAL cannot open, so that it parses them."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, page.parent.filename)
        tags = copy_tags(page, (*GEO_TAGS, GDAL_METADATA))
        shape, planarity = (
            (1, 1, page.samplesperpixel),
            "contig" if page.samplesperpixel > 1 else None,
        )
        tifffile.imwrite(
            path,
            shape=shape,
            dtype="u1",
            photometric="minisblack",
            planarconfig=planarity,
            extratags=tags,
            metadata=None,
        )
        for sidecar in sidecars:
            sidecar.copy_to(locate(Path(folder, sidecar.name)))
        with open_dataset(locate(path), ()) as dataset:
            yield dataset


class _Folder(FileContainer):  # type: ignore[misc]
    """Shows GDAL a few remote files as a folder, so that it needs no URL and no credential."""

    NAME = "remote"

    def __init__(self, location: Location, beside: Sequence[Location]) -> None:
        self._files = {f"{self.NAME}/{file.name}": file for file in (location, *beside)}

    def _file(self, path: str) -> Location:
        if path not in self._files:
            raise FileNotFoundError(path)
        return self._files[path]

    def open(self, path: str, mode: str = "rb", **_: Any) -> BinaryIO:
        return open_stream(self._file(path))

    def isfile(self, path: str) -> bool:
        return path in self._files

    def isdir(self, path: str) -> bool:
        return path == self.NAME

    def ls(self, path: str) -> list[str]:
        return [file.name for file in self._files.values()]

    def size(self, path: str) -> int:
        return self._file(path).stat()[0]

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)
