"""The images in a TIFF that is not OME: plain pages, ImageJ, LSM, slides, GeoTIFF."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import tifffile

from tilerestore.core.windows import Shape
from tilerestore.errors import InputError, truncated, warn
from tilerestore.formats.common.limits import check_shape
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.tiff_header import check_end
from tilerestore.formats.tiff.dialects import describe_dialect
from tilerestore.formats.tiff.pages import Page, load_page, raw_page, stored_dtype
from tilerestore.formats.tiff.stack import Stack, is_made_of
from tilerestore.storage.locations import Location

COMPANIONS = {"thumbnail", "label", "macro", "overview", "map", "label image", "macro image"}
"""What slide scanners call the pictures that they store beside the scan."""
POSITION_AXES = "MPR"
"""tifffile's letters for mosaic tile, position and region. Each index is a separate image."""


@dataclass(frozen=True)
class LoadedImage:
    """An image whose pages have been found."""

    stack: Stack
    axes: str
    key: tifffile.TiffPage
    """The page whose tags apply to the whole image. Its file may be closed."""
    describe: Callable[[ImageInfo], ImageInfo]
    """Adds the metadata that is specific to the vendor or to OME."""
    levels: int
    masks: list[Page]


@dataclass(frozen=True)
class ListedImage:
    name: str
    load: Callable[[], LoadedImage]


@dataclass(frozen=True)
class Contents:
    kind: str
    images: list[ListedImage]
    default: int = 0
    is_plate: bool = False
    index_files: tuple[Location, ...] = ()
    """Files that describe the images, and may hold none of their pixels."""


def list_images(file: tifffile.TiffFile, location: Location) -> Contents:
    everything = _whole_series(file, location)
    images = []
    for series in [s for s in everything if not _is_companion(s)] or everything[:1]:
        shape, axes = _dimensions(series)
        check_shape(shape, location)
        lead = len(axes) - len(axes.lstrip(POSITION_AXES))
        lead = lead if is_made_of(shape[lead:], series.keyframe.shaped) else 0
        count = math.prod(shape[:lead])
        load = partial(_load, file, location, series, shape[lead:], axes[lead:])
        if count > 1:
            check_end(count, file.filehandle.size, location)
        for position in range(count):
            name = f"position {position}" if count > 1 else str(series.name)
            images.append(ListedImage(name, partial(load, position)))
    return Contents(everything[0].kind, images)


def _is_companion(series: tifffile.TiffPageSeries) -> bool:
    return series.keyframe.is_reduced or str(series.name).lower() in COMPANIONS


def _holds_one_plane(file: tifffile.TiffFile) -> bool:
    """Whether it has one full-size page, and no room for planes without a page of their own."""
    first = file.pages.first
    if len(file.pages) > 1:
        second = file.pages[1].aspage()
        return second.is_reduced or second.is_mask
    end = max(map(sum, zip(first.dataoffsets, first.databytecounts, strict=False)), default=0)
    return first.offset >= end or end == file.filehandle.size


def _claims(file: tifffile.TiffFile) -> dict[str, int]:
    """How many pixels the first image has, by the notes that tifffile or ImageJ left."""
    first, claims = file.pages.first, {}
    if shape := re.search(r'shape"?[:=] *[\[(]([\d, ]+)', first.shaped_description or ""):
        claims["shaped"] = math.prod(map(int, re.findall(r"\d+", shape[1])))
    if planes := re.search(r"^images=(\d+)", first.imagej_description or "", re.MULTILINE):
        claims["imagej"] = max(first.size, int(planes[1]) * first.imagelength * first.imagewidth)
    return claims


def _whole_series(file: tifffile.TiffFile, location: Location) -> list[tifffile.TiffPageSeries]:
    """The file's series. Refuses a file with missing planes, which tifffile would accept."""
    size, claimed = file.pages.first.size, 0
    for kind, claim in _claims(file).items():
        if claim != size and _holds_one_plane(file):
            # Programs carry such a note over into the crops and single planes that they save.
            warn(f"{location} holds one plane, though its description speaks of another shape.")
            setattr(file, f"is_{kind}", False)
        elif claim % size == 0:
            claimed = claim
    everything = [series for series in file.series if not series.keyframe.is_mask]
    if not everything:
        raise truncated(location, "it holds no image")
    if sum(series.size for series in everything) < claimed:
        raise truncated(location, f"it holds fewer than its {claimed // size:,} planes")
    return everything


def _dimensions(series: tifffile.TiffPageSeries) -> tuple[Shape, str]:
    shape, axes, key = tuple(series.shape), series.axes, series.keyframe
    if len(shape) < 2 or not is_made_of(shape, key.shaped):
        count = math.prod(shape) // key.size
        return ((count, *key.shape), "Q" + key.axes) if count > 1 else (key.shape, key.axes)
    return shape, axes if "C" in axes else axes.replace("E", "C")  # E: wavelength


def _load(
    file: tifffile.TiffFile,
    location: Location,
    series: tifffile.TiffPageSeries,
    shape: Shape,
    axes: str,
    position: int,
) -> LoadedImage:
    key = series.keyframe
    if series.transform is not None:
        raise InputError(
            f"{location} stores its pixels on a non-linear scale. Export it as a plain TIFF first."
        )
    count = math.prod(shape) // key.size
    numbers = range(position * count, (position + 1) * count)
    if series.is_truncated or (count > 1 and series.dataoffset is not None):
        stack = _end_to_end(series, location, shape, numbers)
    else:
        stack = Stack.of(shape, [_series_page(series, n, location) for n in numbers])
    masks = [
        load_page(page, location)
        for other in file.series
        if is_mask_of(other.keyframe, key)
        for page in other
        if page is not None
    ]
    if key.subifds and not masks:  # where a slide keeps it
        below = (page.aspage() for page in key.pages or ())
        masks = [load_page(page, location) for page in below if is_mask_of(page, key)]
    describe = partial(describe_dialect, file=file, series=series, position=position)
    return LoadedImage(stack, axes, key, describe, len(series.levels), masks)


def is_mask_of(page: tifffile.TiffPage, key: tifffile.TiffPage) -> bool:
    return page.is_mask and not page.is_reduced and page.shaped[2:4] == key.shaped[2:4]


def _series_page(series: tifffile.TiffPageSeries, number: int, location: Location) -> Page:
    try:
        page = series[number]
    except IndexError:
        page = None
    if page is None:
        raise truncated(location, f"plane {number} of its image is missing")
    return load_page(page, location)


def _end_to_end(
    series: tifffile.TiffPageSeries, location: Location, shape: Shape, numbers: range
) -> Stack:
    """Planes that follow the first with no gap, and perhaps with no directory of their own."""
    key, start = series.keyframe, series.dataoffset
    if start is None:
        raise truncated(location, "it holds fewer planes than it claims")
    check_end(start + numbers.stop * key.nbytes, key.parent.filehandle.size, location)
    page_shape, dtype, length = tuple(key.shaped), stored_dtype(key, location), key.nbytes
    return Stack(
        shape,
        lambda n: raw_page(location, page_shape, dtype, start + numbers[n] * length),
        (location,),
    )
