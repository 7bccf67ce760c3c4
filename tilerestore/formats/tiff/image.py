"""One image of a TIFF, put together from its pages, its dialect and its sidecars."""

import base64
from dataclasses import dataclass, replace
from typing import Any

import tifffile
from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window
from tilerestore.errors import InputError, truncated, warn
from tilerestore.formats.common.axes import Layout, name_axes
from tilerestore.formats.common.limits import check_dtype
from tilerestore.formats.common.metadata import ImageInfo, as_pixel, snap_to_nodata
from tilerestore.formats.common.series import choose_series, list_series
from tilerestore.formats.common.sidecars import MASK_SUFFIX, find_sidecars
from tilerestore.formats.common.tiff_header import (
    GDAL_METADATA,
    GDAL_NODATA,
    GEO_TAGS,
    ORIENTATION,
    open_header,
)
from tilerestore.formats.tiff.colour import check_photometric, describe_samples, is_for_gdal
from tilerestore.formats.tiff.contents import Contents, LoadedImage, list_images
from tilerestore.formats.tiff.ndtiff import list_ndtiff_images
from tilerestore.formats.tiff.ome_contents import list_ome_images
from tilerestore.formats.tiff.pages import Page, codec_name, load_page
from tilerestore.formats.tiff.stack import Stack
from tilerestore.storage.locations import Location

_FORMAT_NAMES = {
    "ome": "OME-TIFF",
    "imagej": "ImageJ TIFF",
    "lsm": "Zeiss LSM",
    "svs": "Aperio SVS",
    "ndpi": "Hamamatsu NDPI",
    "qpi": "QPTIFF",
    "ndtiff": "Micro-Manager NDTiff",
}


@dataclass(frozen=True)
class TiffImage:
    info: ImageInfo
    series: int
    names: list[str]
    layout: Layout
    pixels: Stack
    mask: Stack | None
    """With the axes t, c (of length 1), z, y and x."""
    files: list[Location]
    facts: dict[str, str]
    needs_gdal: bool
    """Whether only GDAL decodes these pixels or their mask correctly."""

    @property
    def block(self) -> Shape:
        return self.layout.expand(self.pixels.block)

    def read(self, window: Window) -> NDArray[Any]:
        nodata = self.info.nodata
        pixels = self.layout.read(window, lambda part: self.pixels.read(part, nodata or 0))
        return snap_to_nodata(pixels, nodata)

    def read_mask(self, window: Window) -> NDArray[Any] | None:
        if self.mask is None:
            return None
        return self.mask.read((window[0], slice(0, 1), *window[2:])).astype(bool, copy=False)


def load_image(location: Location, series: int | str | None, axes: str | None) -> TiffImage:
    with open_header(location) as file:
        contents = (
            list_ome_images(file, location)
            or list_ndtiff_images(file, location)
            or list_images(file, location)
        )
        names = [image.name for image in contents.images]
        index = choose_series(
            names, series, location, plate=contents.is_plate, default=contents.default
        )
        image = contents.images[index].load()
        check_dtype(image.stack.dtype, location)
        has_table = file.is_imagej or file.is_lsm or contents.kind == "ome"
        check_photometric(image.key, has_table, location)
        layout = name_axes(image.stack.shape, image.axes, axes, subject=location)
        info = _describe(image, layout, axes, location)
        info, sidecars, making = _with_gdal(info, file, image.key, location)
    is_blank = not any(image.stack.page(0).counts)
    if is_blank and info.nodata is None and info.georeference is None:
        raise truncated(location, "its pixels were never written")
    mask = _mask(image.masks or _sidecar_masks(sidecars), info, location)
    files = [location, *contents.index_files, *image.stack.files, *sidecars]
    needs_gdal = is_for_gdal(image.key) or (mask is None and "NODATA_VALUES" in info.tags)
    if needs_gdal and (index or info.shape[:3] != (1, image.key.samplesperpixel, 1)):
        raise InputError(
            f"{location} has several pages, in a coding (YCbCr, LERC or a colour key) "
            "that is read only from a file of one page. Save it again with Deflate or LZW."
        )
    return TiffImage(
        replace(info, has_mask=mask is not None),
        index,
        names,
        layout,
        image.stack,
        mask,
        list({str(file): file for file in files}.values()),
        _facts(contents, image, info) | making,
        needs_gdal,
    )


def _with_gdal(
    info: ImageInfo, file: tifffile.TiffFile, key: tifffile.TiffPage, location: Location
) -> tuple[ImageInfo, list[Location], dict[str, str]]:
    """Return `info` plus GDAL's metadata, the list of sidecars, and our provenance if present."""
    sidecars = find_sidecars(location) if key.offset == file.pages.first.offset else []
    has_tags = key.parent is file and any(c in key.tags for c in (*GEO_TAGS, GDAL_METADATA))
    if not has_tags and all(s.name.lower().endswith(MASK_SUFFIX) for s in sidecars):
        return info, sidecars, {}
    from tilerestore.formats.geo.describe import describe_tiff

    return describe_tiff(info, key, location, sidecars)


def _describe(
    image: LoadedImage, layout: Layout, axes: str | None, location: Location
) -> ImageInfo:
    key, dtype = image.key, image.stack.dtype
    bits = key.bitspersample if dtype.kind != "f" and isinstance(key.bitspersample, int) else 0
    orientation = key.tags.valueof(ORIENTATION)
    info = ImageInfo(
        layout.shape,
        dtype,
        layout.axes,
        layout.guessed,
        nodata=as_pixel(_nodata(key), dtype),
        orientation=int(orientation) if orientation in range(1, 9) else 1,
        min_is_white=key.photometric == tifffile.PHOTOMETRIC.MINISWHITE and 262 in key.tags,
        icc_profile=base64.b64encode(key.iccprofile).decode() if key.iccprofile else None,
        significant_bits=bits if 0 < bits < 8 * dtype.itemsize else None,
    )
    if _samples_are_channels(image, layout, axes, location):
        info = describe_samples(info, key)
    info = image.describe(info)
    if axes is None:
        return info
    # A step that the file gives for z is none for an axis that the user calls t.
    named = zip(image.axes.lower(), layout.letters, strict=True)
    renamed = {old for old, new in named if old != new}
    return replace(info, scales={a: s for a, s in info.scales.items() if a not in renamed})


def _samples_are_channels(
    image: LoadedImage, layout: Layout, axes: str | None, location: Location
) -> bool:
    place, key = image.stack.sample_axis, image.key
    if place is None or place != layout.letters.rfind("c"):
        return False
    # Unless told otherwise, tifffile stores any 3 or 4 planes as RGB, and the fourth as alpha.
    note = key.shaped_description
    if note and '"axes"' not in note and key.shaped[0] > 1 and key.photometric == 2:
        if axes is not None:
            return "s" in axes.lower()
        warn(
            f"{location} stores {key.shaped[0]} planes as RGB{'A' * len(key.extrasamples[:1])} "
            "colour. If they are a stack or plain channels, say so with --axes, such as --axes ZYX."
        )
    return True


def _nodata(key: tifffile.TiffPage) -> float | None:
    """Parse the tag ourselves: tifffile gives 0 if it is absent, and for many valid values."""
    text = str(key.tags.valueof(GDAL_NODATA, "")).strip().replace(",", ".")
    try:
        value = float(text)
    except ValueError:
        return None
    return int(text) if text.lstrip("-").isdecimal() and int(text) != value else value


def _sidecar_masks(sidecars: list[Location]) -> list[Page]:
    for sidecar in sidecars:
        if sidecar.name.lower().endswith(MASK_SUFFIX):
            with open_header(sidecar) as file:
                return [load_page(file.pages.first, sidecar)]
    return []


def _mask(pages: list[Page], info: ImageInfo, location: Location) -> Stack | None:
    if not pages:
        return None
    t, _, z, y, x = info.shape
    if pages[0].shape != (1, 1, y, x, 1) or len(pages) not in (1, t * z):
        raise InputError(
            f"The mask in {pages[0].location} is not one plane of {y} x {x} pixels for all bands "
            f"of {location}. Store a single mask for the dataset, or a nodata value."
        )
    return Stack.of((t, 1, z, y, x), pages * (t * z // len(pages)))


def _facts(contents: Contents, image: LoadedImage, info: ImageInfo) -> dict[str, str]:
    key = image.key
    tiles = f"tiles of {key.tilelength} x {key.tilewidth}"
    facts = {
        "format": _FORMAT_NAMES.get(contents.kind, "GeoTIFF" if info.georeference else "TIFF"),
        "codec": codec_name(key),
        "layout": tiles if key.is_tiled else f"strips of {key.rowsperstrip} rows",
        "levels": str(image.levels),
    }
    if len(contents.images) > 1:
        facts["series"] = list_series([image.name for image in contents.images])
    return facts
