"""The smaller copies of an image that its own file holds."""

from dataclasses import replace

import tifffile

from tilerestore.formats.common.tiff_header import open_header
from tilerestore.formats.tiff.image import TiffImage
from tilerestore.formats.tiff.pages import load_page
from tilerestore.formats.tiff.stack import Stack
from tilerestore.storage.locations import Location


def reduced_image(image: TiffImage, location: Location, side: int) -> TiffImage | None:
    """The coarsest level that is still `side` pixels long, if one is stored as the image is."""
    first = image.pixels.page(0).offsets[0]
    with open_header(location) as file:
        levels = [
            level
            for series in file.series
            if series.keyframe.dataoffsets[0] == first and series.shape == image.pixels.shape
            for level in series.levels[1:]
            if max(level.keyframe.shaped[2:4]) >= side and _is_like(level, series)
        ]
        if not levels:
            return None
        level = min(levels, key=lambda level: level.size)
        pixels = Stack.of(level.shape, [load_page(page, location) for page in level if page])
        masks = [
            load_page(other.keyframe, location)
            for series in file.series
            for other in series.levels
            if other.keyframe.is_mask and other.shape == level.keyframe.shaped[2:4]
        ]
    layout = replace(image.layout, stored_shape=pixels.shape)
    t, _, z, y, x = layout.shape
    mask = Stack.of((1, 1, 1, y, x), masks) if len(masks) == t * z == 1 else None
    info = replace(image.info, shape=layout.shape, has_mask=mask is not None)
    return replace(image, info=info, layout=layout, pixels=pixels, mask=mask)


def _is_like(level: tifffile.TiffPageSeries, series: tifffile.TiffPageSeries) -> bool:
    same_layout = (level.axes, level.dtype, len(level)) == (series.axes, series.dtype, len(series))
    return same_layout and all(page is not None for page in level)
