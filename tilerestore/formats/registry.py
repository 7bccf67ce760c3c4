"""Which reader opens a file, and which writer makes an output. Each is imported when needed."""

import os
import re
from pkgutil import resolve_name

from tilerestore.errors import InputError
from tilerestore.formats.base import FileSource, OutputFormat
from tilerestore.storage.documents import MARKERS, is_node
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate

_READERS = {
    "tiff.source:open_tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy:open_npy": (b"\x93NUMPY",),
    "geo.source:open_gdal": (b"\0\0\0\x0cjP  ", b"\xffO\xffQ", b"<VRTDataset"),
}
"""How the files of each reader begin."""

_WRITERS = {
    "zarr.sink:OME_ZARR": (".zarr",),
    "export.sink:OME_TIFF": (".ome.tif", ".ome.tiff"),
    "export.sink:TIFF": (".tif", ".tiff"),
}
"""How the names of each writer's outputs end. The first match counts."""

_HEAD_BYTES = 4096
_PROLOGUE = re.compile(rb"^(\xef\xbb\xbf|\s|<\?.*?\?>|<!--.*?-->)*", re.DOTALL)
"""What may come before an XML file's first element."""
_READABLE = "TIFF (OME, ImageJ, LSM, SVS, GeoTIFF), zarr, OME-Zarr, .npy, VRT or JPEG 2000"


def open_source(
    path: str | os.PathLike[str] | Location,
    *,
    series: int | str | None = None,
    axes: str | None = None,
) -> FileSource:
    """The image at a path or URL, with its format detected from its content."""
    location = locate(path)
    try:
        reader = resolve_name(f"{__package__}.{_reader_of(location)}")
        return reader(location, series=series, axes=axes)
    except OSError as error:
        raise InputError(
            f"Cannot read {location}: {error.strerror or error}. "
            "Check that it is whole and that you may read it."
        ) from error


def output_format(location: Location) -> OutputFormat:
    """The format that an output's name asks for."""
    if not location.is_writable:
        raise InputError(f"Cannot write to {location}. Give a path on a disk or an s3:// URL.")
    for writer, suffixes in _WRITERS.items():
        if location.name.lower().endswith(suffixes):
            return resolve_name(f"{__package__}.{writer}")
    raise InputError(
        f"The name of the output {location} does not say its format. "
        "End it in .zarr (OME-Zarr), .ome.tif (OME-TIFF) or .tif (TIFF or GeoTIFF)."
    )


def _reader_of(location: Location) -> str:
    head, refusal = None, None
    try:
        head = location.read(0, _HEAD_BYTES)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        pass
    except PermissionError as error:  # also what Windows and some servers say of a folder
        refusal = error
    for reader, beginnings in _READERS.items():
        if head and _PROLOGUE.sub(b"", head, count=1).startswith(beginnings):
            return reader
    if is_node(location):
        return "zarr.source:open_zarr"
    raise refusal or InputError(_why_unreadable(location, head))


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
