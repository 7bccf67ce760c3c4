"""The images of an OME-TIFF, whose XML says in which file and page each plane lies."""

import math
import re
from collections import defaultdict
from functools import partial
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np
import tifffile

from tilerestore.errors import truncated, warn
from tilerestore.formats.common.limits import check_shape, missing_member
from tilerestore.formats.common.ome_metadata import describe_ome
from tilerestore.formats.common.tiff_header import open_header
from tilerestore.formats.tiff.contents import (
    COMPANIONS,
    Contents,
    ListedImage,
    LoadedImage,
    is_mask_of,
)
from tilerestore.formats.tiff.pages import Page, load_page
from tilerestore.formats.tiff.stack import Stack
from tilerestore.storage.locations import Location

FULLY_PARSED_PAGES = 1000
"""Longer series take each page's coding from their first, which is several times faster."""


def list_ome_images(file: tifffile.TiffFile, location: Location) -> Contents | None:
    """None if the file has no OME-XML that is about its own pixels."""
    root = _parse(file.ome_metadata) if file.is_ome else None
    if root is None:
        return None
    files = _Files(file, location, root)
    images = files.root.findall("{*}Image")
    stored = [i for i, image in enumerate(images) if image.find(".//{*}TiffData") is not None]
    kept = [i for i in stored if images[i].get("Name", "").lower() not in COMPANIONS] or stored
    if not kept:
        return None
    if len(stored) == 1 and not _fits(images[kept[0]], file.pages.first):
        warn(f"The OME-XML in {location} describes an image of another size, and is ignored.")
        return None
    here = [files.holds_part_of(images[i]) for i in kept]
    return Contents(
        "ome",
        [ListedImage(images[i].get("Name", ""), partial(_load, files, i)) for i in kept],
        default=here.index(True) if any(here) else 0,
        is_plate=files.root.find("{*}Plate") is not None,
        index_files=(files.index,),
    )


def _parse(text: str | bytes | None) -> Element | None:
    if not text:
        return None
    try:
        return fromstring(text)
    except ParseError:
        if isinstance(text, bytes):
            raise
        # Acquisition software lets control characters and bare ampersands into names.
        escaped = re.sub(r"&(?!#?\w+;)", "&amp;", text)
        return fromstring(re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", escaped))


def _fits(image: Element, page: tifffile.TiffPage) -> bool:
    pixels = image.find("{*}Pixels")
    assert pixels is not None
    return (int(pixels.attrib["SizeY"]), int(pixels.attrib["SizeX"])) == page.shaped[2:4]


class _Files:
    """An OME-TIFF that may span several files: the opened one, the XML, and the other files."""

    def __init__(self, file: tifffile.TiffFile, location: Location, root: Element) -> None:
        self.file, self.location, self.index, self.root = file, location, location, root
        self._uuid = root.get("UUID")
        pointer = root.find("{*}BinaryOnly")
        if pointer is not None:
            self.index = self.member(pointer.attrib["MetadataFile"])
            self.root = self._read_index()
        names = {uuid.get("FileName") for uuid in self.root.iterfind(".//{*}TiffData/{*}UUID")}
        self._is_alone = pointer is None and self._uuid is None and len(names) == 1

    def _read_index(self) -> Element:
        if self.index.read(0, 2) in (b"II", b"MM"):
            with open_header(self.index) as file:
                root = _parse(file.ome_metadata)
        else:
            root = _parse(self.index.read())
        if root is None:
            raise truncated(self.index, "it should hold the OME-XML of its set, and does not")
        return root

    def member(self, name: str) -> Location:
        member = self.location.sibling(name)
        if not member.is_file():
            raise missing_member(self.location, name)
        return member

    def name_of(self, block: Element) -> str | None:
        """The file that a TiffData is in: None for the opened one, even if it was renamed."""
        uuid = block.find("{*}UUID")
        if uuid is None:
            return None if self.index is self.location else self.index.name
        name = uuid.get("FileName")
        is_own = self._uuid is not None and (uuid.text or "").strip() == self._uuid
        return None if is_own or self._is_alone or name == self.location.name else name

    def holds_part_of(self, image: Element) -> bool:
        return any(self.name_of(block) is None for block in image.iterfind(".//{*}TiffData"))


def _load(files: _Files, index: int) -> LoadedImage:
    image = files.root.findall("{*}Image")[index]
    pixels = image.find("{*}Pixels")
    assert pixels is not None
    sizes = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in pixels.attrib["DimensionOrder"]}
    check_shape(tuple(sizes.values()), files.location)
    blocks: dict[str | None, list[Element]] = defaultdict(list)
    for block in pixels.iterfind("{*}TiffData"):
        blocks[files.name_of(block)].append(block)
    planes = _Planes(sizes)
    for name, own in blocks.items():
        if name is None:
            planes.add(files.file, files.location, own)
        else:
            with open_header(member := files.member(name)) as file:
                planes.add(file, member, own)
    key, count = planes.key, math.prod(planes.outer.values())
    if len(planes.pages) < count:
        raise truncated(files.location, f"it holds {len(planes.pages):,} of its {count:,} planes")
    if key.shaped[2:4] != (sizes["Y"], sizes["X"]):
        raise truncated(files.location, "its pages are not of the size that its OME-XML gives")
    _warn_of_folded_depth(files, image)
    outer = {axis: n for axis, n in planes.outer.items() if n > 1}
    return LoadedImage(
        Stack.of((*outer.values(), *key.shape), [planes.pages[n] for n in range(count)]),
        "".join(outer) + key.axes,
        key,
        partial(describe_ome, root=files.root, index=index),
        1 + len(key.subifds or ()),
        _masks(files, key, count) if list(blocks) == [None] else [],
    )


class _Planes:
    """The pages of one image by plane number, gathered file by file."""

    key: tifffile.TiffPage

    def __init__(self, sizes: dict[str, int]) -> None:
        self.outer = {axis: sizes[axis] for axis in reversed(sizes) if axis not in "XY"}
        self.pages: dict[int, Page] = {}

    def add(self, file: tifffile.TiffFile, location: Location, blocks: list[Element]) -> None:
        available, first = len(file.pages), int(blocks[0].get("IFD", 0))
        if first >= available:
            raise truncated(location, f"its OME-XML points to page {first} of {available}")
        file.pages.set_keyframe(first)
        if not hasattr(self, "key"):
            self.key = file.pages[first].aspage()
            self.outer["C"] = max(1, self.outer["C"] // self.key.samplesperpixel)
        shape = tuple(self.outer.values())
        file.pages.useframes = math.prod(shape) > FULLY_PARSED_PAGES
        for block in blocks:
            ifd, place = (
                int(block.get("IFD", 0)),
                [int(block.get(f"First{a}", 0)) for a in self.outer],
            )
            if any(p >= n for p, n in zip(place, shape, strict=True)):
                continue  # left over from before a crop
            start = int(np.ravel_multi_index(place, shape))
            stated = block.get("PlaneCount") or block.get("NumPlanes")
            count = int(stated or "IFD" in block.attrib) or available
            for n in range(min(count, available - ifd, math.prod(shape) - start)):
                self.pages[start + n] = load_page(file.pages[ifd + n], location)
        file.pages.useframes = False


def _masks(files: _Files, key: tifffile.TiffPage, planes: int) -> list[Page]:
    """The mask pages that follow the planes, in a file with a single image."""
    if len(files.root.findall("{*}Image")) > 1:
        return []
    rest = (files.file.pages[n].aspage() for n in range(planes, len(files.file.pages)))
    return [load_page(page, files.location) for page in rest if is_mask_of(page, key)]


def _warn_of_folded_depth(files: _Files, image: Element) -> None:
    """OME folds a sixth axis into z, c or t. Only in z would it be blurred along."""
    references = {link.get("ID") for link in image.iterfind("{*}AnnotationRef")}
    for note in files.root.iterfind("{*}StructuredAnnotations/{*}XMLAnnotation"):
        folded = note.find(".//{*}ModuloAlongZ")
        if folded is not None and note.get("ID") in references:
            warn(
                f"{files.location} folds an axis of type {folded.get('Type')!r} into z, "
                "so its planes are not a plain stack: use a 2-D PSF."
            )
