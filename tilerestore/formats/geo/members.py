"""Checking that a file and those it refers to are complete. GDAL would read gaps as zeros."""

import struct
from xml.etree.ElementTree import ParseError, fromstring

from tilerestore.errors import InputError, truncated
from tilerestore.formats.common.limits import missing_member
from tilerestore.formats.common.tiff_header import open_header
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate

_CODESTREAM, _END_OF_CODESTREAM, _BOXED = b"\xffO\xffQ", b"\xff\xd9", b"\0\0\0\x0cjP  "


def whole_files(location: Location) -> list[Location]:
    """The file and all that it refers to, each checked as far as its header allows."""
    found = {str(location): location}
    waiting = [location]
    while waiting:
        for member in _check(waiting.pop()):
            if str(member) not in found:
                found[str(member)] = member
                waiting.append(member)
    return list(found.values())


def _check(location: Location) -> list[Location]:
    head = location.read(0, 256)
    if head.startswith((b"II*", b"II+", b"MM\0")):
        with open_header(location):
            return []
    if head.startswith((_CODESTREAM, _BOXED)):
        _check_jpeg2000(location, head)
    elif head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"<VRT", b"<?xml", b"<!--")):
        return _vrt_members(location)
    return []


def _check_jpeg2000(location: Location, head: bytes) -> None:
    size = location.stat()[0]
    end = size if head.startswith(_CODESTREAM) else _end_of_codestream(location, size)
    tail = location.read(max(0, end - 64), min(end, 64)) if end <= size else b""
    if _END_OF_CODESTREAM not in tail:  # some writers pad after it
        raise truncated(location, "its JPEG 2000 codestream has no end")


def _end_of_codestream(location: Location, size: int) -> int:
    start = 0
    while start + 16 <= size:
        length, kind, long_length = struct.unpack(">I4sQ", location.read(start, 16))
        start += {0: size - start, 1: max(long_length, 16)}.get(length, length)
        if kind == b"jp2c":
            return int(start)
    raise truncated(location, "it holds no JPEG 2000 codestream")


def _vrt_members(location: Location) -> list[Location]:
    try:
        root = fromstring(location.read().lstrip())
    except ParseError as error:
        raise truncated(location, f"its XML cannot be read ({error})") from error
    if root.tag != "VRTDataset":
        raise InputError(f"{location} is XML, but no VRT. Give the image that it belongs to.")
    if location.path is None:
        raise InputError(f"{location} is a remote VRT. Copy it and its members to a disk first.")
    links = (*root.iter("SourceFilename"), *root.iter("SourceDataset"))
    members = []
    for name, relative in dict.fromkeys((e.text or "", e.get("relativeToVRT")) for e in links):
        member = locate(location.path.resolve()).sibling(name) if relative == "1" else None
        if member is None or not member.exists():
            if name.startswith("/vsi") or ":" in name[2:]:
                continue  # a URL, an archive or a part of a file, which is GDAL's to find
            member = member or locate(name)
        if not member.exists():
            raise missing_member(location, name)
        if member.is_file():
            members.append(member)
    return members
