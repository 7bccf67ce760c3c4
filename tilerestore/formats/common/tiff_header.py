"""Opening a TIFF's directories, and noticing the damage that tifffile only logs."""

import contextlib
import contextvars
import logging
import struct
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import tifffile

from tilerestore.errors import InputError, truncated
from tilerestore.formats.common.ranges import open_stream
from tilerestore.storage.locations import Location

GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
ORIENTATION, GDAL_METADATA, GDAL_NODATA = 274, 42112, 42113
_DESCRIPTION, _JPEG_TABLES, _SUBIFDS = 270, 347, 330
_SEGMENT_TABLES = (273, 279, 324, 325)
_VITAL_TAGS = {
    *(_DESCRIPTION, _JPEG_TABLES, _SUBIFDS, GDAL_METADATA, GDAL_NODATA),
    *_SEGMENT_TABLES,
    *GEO_TAGS,
}
"""Without one of these the image would be misread. Other tags are often broken in good files."""

Tag = tuple[int, int, int, Any, bool]
"""As tifffile takes one: code, type, count, value, and whether only the first page gets it."""

_quiet = contextvars.ContextVar("quiet", default=False)
logging.getLogger("tifffile").addFilter(lambda _: not _quiet.get())


@contextlib.contextmanager
def open_header(location: Location) -> Iterator[tifffile.TiffFile]:
    """The parsed file. Whatever its content makes the parser raise becomes an `InputError`."""
    token = _quiet.set(True)
    try:
        with open_stream(location) as stream, tifffile.TiffFile(stream) as file:
            _check_whole(file, location)
            yield file
    except (InputError, OSError, MemoryError, Warning):
        raise
    except Exception as error:
        raise truncated(location, f"its TIFF header cannot be read ({error})") from error
    finally:
        _quiet.reset(token)


def _check_whole(file: tifffile.TiffFile, location: Location) -> None:
    """Check that the file is not truncated: every directory and the last page must fit in it."""
    if not file.pages or not file.pages.first.tags:
        raise truncated(location, "it has no image directory")
    if file.is_ndpi or file.is_scanimage:  # their chains of directories follow other rules
        return
    offset, seen = file.pages.first.offset, set()
    while offset:
        if offset in seen:
            raise truncated(location, "its chain of pages runs in a circle")
        seen.add(offset)
        offset = _check_tags(file, offset, location)
    last = file.pages[len(seen) - 1]
    pages = [last]
    for offset in last.subifds or ():
        if offset:
            _check_tags(file, offset, location)
            file.filehandle.seek(offset)
            pages.append(tifffile.TiffPage(file, 0))
    if not file.is_lsm:  # whose byte counts are those before compression
        for page in pages:
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
            check_end(max(ends, default=0), file.filehandle.size, location)


def copy_tags(page: tifffile.TiffPage, codes: Iterable[int]) -> list[Tag]:
    """Text as its bytes, since it may be UTF-8; numbers as numbers, whatever the byte order."""
    copies = []
    for tag in filter(None, map(page.tags.get, codes)):
        is_text = tag.dtype == tifffile.DATATYPE.ASCII
        value = tag.astuple()[3] if is_text else np.ravel(tag.value).tolist()
        if is_text:  # GDAL warns of a second NUL at the end
            value = value.rstrip(b"\0") + b"\0"
        copies.append((tag.code, int(tag.dtype), len(value) if is_text else tag.count, value, True))
    return copies


def check_end(end: int, size: int, location: Location) -> None:
    if end > size:
        raise truncated(location, f"it has {size:,} bytes, and its header asks for {end:,}")


def _check_tags(file: tifffile.TiffFile, offset: int, location: Location) -> int:
    """Check that a directory and its vital values are in the file. Gives the next one's offset."""
    form, handle = file.tiff, file.filehandle
    check_end(offset + form.tagnosize, handle.size, location)
    handle.seek(offset)
    length = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))[0] * form.tagsize
    check_end(offset + form.tagnosize + length + form.offsetsize, handle.size, location)
    entries = handle.read(length)
    following = struct.unpack(form.offsetformat, handle.read(form.offsetsize))[0]
    word = "Q" if file.is_bigtiff else "I"
    for code, kind, count, place in struct.iter_unpack(f"{form.byteorder}HH{word}{word}", entries):
        if code in _VITAL_TAGS and kind in tifffile.TIFF.DATA_FORMATS:
            size = count * struct.calcsize(tifffile.TIFF.DATA_FORMATS[kind])
            if size > form.tagoffsetthreshold:
                check_end(place + size, handle.size, location)
    return int(following)
