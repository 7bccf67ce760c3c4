"""Which reader opens a file, and which writer makes an output. Each is imported when needed."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from pkgutil import resolve_name

from tilerestore.errors import InputError
from tilerestore.formats.base import FileSource, OutputFormat
from tilerestore.storage.documents import MARKERS, holds, is_node
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate

_READERS = {
    "tiff.source:open_tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy:open_npy": (b"\x93NUMPY",),
    "geo.source:open_gdal": (
        b"\0\0\0\x0cjP  ",
        b"\xffO\xffQ",
        b"<VRTDataset",
        b"\x89PNG",
        b"\xff\xd8\xff",
    ),
}
"""How the files of each reader begin."""

_HDF5 = rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n"
_INSTRUMENTS = {
    "czi": rb"ZISRAWFILE",
    "nd2": rb"\xda\xce\xbe\x0a",
    "lif": rb"\x70\0\0\0.{4}\x2a.{4}<\0",
    "netcdf": rb"CDF[\x01\x02\x05]|" + _HDF5 + rb".*_NCProperties",
    "hdf5": _HDF5,
    "mrc": rb".{96}(\xa0\xc0|\xc0\xa0)|.{208}MAP[ \0]",
}
"""Patterns for the start of the files of each module in `instruments`. The first match counts."""
_BY_NAME = {
    "nd2": (rb"\0\0\0\x0cjP  ", (".nd2",)),
    "netcdf": (_HDF5, (".nc", ".nc4")),
}
"""Formats that can begin as another does, so that only the file's name tells them apart."""
_OLD_MRC = (".mrc", ".mrcs", ".st", ".rec", ".ali")
"""Before the year 2000 the header had no signature."""

_WRITERS = {
    "zarr.sink:OME_ZARR": (".zarr",),
    "export.sink:OME_TIFF": (".ome.tif", ".ome.tiff"),
    "export.sink:TIFF": (".tif", ".tiff"),
}
"""How the names of each writer's outputs end. The first match counts."""

_HEAD_BYTES = 4096
_PROLOGUE = re.compile(rb"^(\xef\xbb\xbf|\s|<\?.*?\?>|<!--.*?-->)*", re.DOTALL)
"""What may come before an XML file's first element."""
_READABLE = "OME-TIFF or OME-Zarr. The manual's page on formats lists all that is read"


def open_source(
    path: str | os.PathLike[str] | Location,
    *,
    series: int | str | None = None,
    axes: str | None = None,
) -> FileSource:
    """The image at a path or URL, with its format detected from its content."""
    location = locate(path)
    with reading(location):
        return _reader_of(location)(location, series=series, axes=axes)


@contextlib.contextmanager
def reading(location: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot read {location}: {error.strerror or error}. "
            "Check that it is whole and that you may read it."
        ) from error


def output_format(location: Location) -> OutputFormat:
    """The format that an output's name asks for."""
    if not location.is_writable:
        raise InputError(
            f"Cannot write to {location}. Give a path, or an s3://, gs:// or az:// URL."
        )
    for writer, suffixes in _WRITERS.items():
        if location.name.lower().endswith(suffixes):
            return resolve_name(f"{__package__}.{writer}")
    raise InputError(
        f"The name of the output {location} does not say its format. "
        "End it in .zarr (OME-Zarr), .ome.tif (OME-TIFF) or .tif (TIFF or GeoTIFF)."
    )


def _reader_of(location: Location) -> Callable[..., FileSource]:
    head, refusal = None, None
    try:
        head = location.read(0, _HEAD_BYTES)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        pass
    except PermissionError as error:  # also what Windows and some servers say of a folder
        refusal = error
    if head and (reader := _file_reader(head, location.name.lower())):
        if reader in _INSTRUMENTS:
            return partial(
                resolve_name(f"{__package__}.instruments.source:open_instrument"), reader
            )
        return resolve_name(f"{__package__}.{reader}")
    if is_node(location):
        return resolve_name(f"{__package__}.zarr.source:open_zarr")
    for folder in (location, location / "Full resolution"):
        if head is None and holds(folder, "NDTiff.index"):
            return partial(resolve_name(f"{__package__}.tiff.source:open_ndtiff"), folder=folder)
    raise refusal or InputError(_why_unreadable(location, head))


def _file_reader(head: bytes, name: str) -> str | None:
    for reader, (pattern, suffixes) in _BY_NAME.items():
        if name.endswith(suffixes) and re.match(pattern, head, re.DOTALL):
            return reader
    for reader, beginnings in _READERS.items():
        if _PROLOGUE.sub(b"", head, count=1).startswith(beginnings):
            return reader
    for reader, pattern in _INSTRUMENTS.items():
        if re.match(pattern, head, re.DOTALL):
            return reader
    return "mrc" if name.endswith(_OLD_MRC) else None


def _why_unreadable(location: Location, head: bytes | None) -> str:
    if head is None and not location.exists():
        if location.sibling(location.name + ".partial").exists():
            return f"{location} is unfinished. Run the command that makes it again, to its end."
        return f"{location} does not exist. Check the path."
    if head is None:
        return (
            f"{location} is a folder with no valid zarr metadata: an unfinished store, or not one "
            "at all. Finish writing it, or give the path of an image in it."
        )
    if not head:
        return f"{location} is empty (0 bytes). Copy or export it again."
    if location.name in (*MARKERS, ".zattrs"):
        return f"{location} is part of a zarr store. Give the folder that holds it."
    return f"{location} is not an image that can be read. Convert it to {_READABLE}."
