"""An image's metadata, in one form for all formats."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tilerestore.core.windows import Shape, Window, origin_of, shape_of
from tilerestore.errors import InputError

AXES = "tczyx"
DESCRIPTION = "TIFFTAG_IMAGEDESCRIPTION"
"""The key of `ImageInfo.tags` for free text about the image."""
RGB = ("red", "green", "blue")


@dataclass(frozen=True)
class Scale:
    """Pixel `i` of an axis has its centre at `origin + i * step`."""

    step: float = 1.0
    origin: float = 0.0
    unit: str | None = None
    """As OME-Zarr spells it: micrometer, second."""


@dataclass(frozen=True)
class Channel:
    name: str | None = None
    colour: str | None = None
    """RRGGBB."""
    emission_nm: float | None = None
    excitation_nm: float | None = None
    pinhole_um: float | None = None
    """The diameter. Divided by the objective's magnification, it is the diameter in the sample."""
    interpretation: str | None = None
    """GDAL's colour interpretation: red, gray, alpha."""
    scale: float = 1.0
    offset: float = 0.0
    unit: str | None = None
    """The unit of `scale * pixel + offset`."""
    tags: Mapping[str, str] = field(default_factory=dict)
    """GDAL's metadata of the band."""
    modality: str | None = None
    """widefield, confocal, spinning-disk, lightsheet, two-photon or brightfield."""
    display_range: tuple[float, float] | None = None
    """The pixel values that a viewer shows as black and as full brightness."""

    @property
    def is_alpha(self) -> bool:
        return self.interpretation == "alpha"


@dataclass(frozen=True)
class Objective:
    na: float | None = None
    immersion_index: float | None = None
    sample_index: float | None = None
    magnification: float | None = None


@dataclass(frozen=True)
class Georeference:
    crs: str | None = None
    """WKT, of the transform or else of the GCPs."""
    transform: tuple[float, ...] | None = None
    """(a, b, c, d, e, f): a pixel's corner is at x = a col + b row + c, y = d col + e row + f."""
    gcps: tuple[tuple[float, ...], ...] = ()
    """(row, col, x, y, z) each."""
    rpcs: Mapping[str, Any] | None = None
    """As `rasterio.rpc.RPC.to_dict` gives them."""


@dataclass(frozen=True)
class ImageInfo:
    shape: Shape
    """Always five long, in the order of `AXES`, with 1 for an axis that the image lacks."""
    dtype: np.dtype[Any]
    """In native byte order."""
    axes: str = "yx"
    """The axes that the image has, in the order in which they are stored."""
    guessed: str = ""
    """Those of `axes` that the file does not name."""
    scales: Mapping[str, Scale] = field(default_factory=dict)
    channels: tuple[Channel, ...] = ()
    """One per channel, or none if nothing is known."""
    objective: Objective = Objective()
    nodata: float | None = None
    """A value that `dtype` holds exactly."""
    has_mask: bool = False
    """Whether there is a stored mask, besides `nodata`, NaN and alpha."""
    georeference: Georeference | None = None
    name: str | None = None
    samples: int = 1
    """How many channels in a row are the samples of one pixel, as the 3 of RGB are."""
    orientation: int = 1
    """TIFF's tag 274: how a viewer turns the pixels, which we leave as they are stored."""
    min_is_white: bool = False
    associated_alpha: bool = False
    """Whether the colours are already multiplied by alpha."""
    significant_bits: int | None = None
    """The camera's bit depth, if it is less than that of `dtype`."""
    tags: Mapping[str, str] = field(default_factory=dict)
    """GDAL's metadata of the dataset, such as AREA_OR_POINT."""
    icc_profile: str | None = None
    """In base64."""

    def channel(self, index: int) -> Channel:
        return self.channels[index] if self.channels else Channel()

    def scale(self, axis: str) -> Scale:
        return self.scales.get(axis, Scale())

    @property
    def is_rgb(self) -> bool:
        return tuple(channel.interpretation for channel in self.channels[:3]) == RGB


def crop(info: ImageInfo, window: Window) -> ImageInfo:
    """The metadata of a t-c-z-y-x window. Its pixels keep their stage or map positions."""
    start = dict(zip(AXES, origin_of(window), strict=True))
    scales = dict(info.scales)
    is_mapped = info.georeference is not None and info.georeference.transform is not None
    for axis in "tzyx":
        if start[axis] and (axis in scales or axis in "tz" or not is_mapped):
            scale = info.scale(axis)
            scales[axis] = replace(scale, origin=scale.origin + start[axis] * scale.step)
    return replace(
        info,
        shape=shape_of(window),
        scales=scales,
        channels=info.channels[window[1]],
        icc_profile=info.icc_profile if shape_of(window)[1] == info.shape[1] else None,
        samples=_samples_left(info.samples, window[1]),
        georeference=_regrid(info.georeference, start["y"], start["x"], 1),
    )


def at_level(info: ImageInfo, level: int) -> ImageInfo:
    """The description after averaging 2 x 2 blocks of y and x, `level` times over."""
    if level == 0:
        return info
    factor = 2**level
    scales = dict(info.scales)
    for axis in "yx":
        scale = info.scale(axis)
        centre = scale.origin + (factor - 1) / 2 * scale.step
        scales[axis] = replace(scale, step=scale.step * factor, origin=centre)
    return replace(
        info,
        shape=(*info.shape[:3], *(-(-n // factor) for n in info.shape[3:])),
        scales=scales,
        georeference=_regrid(info.georeference, 0, 0, factor),
    )


def with_dtype(info: ImageInfo, dtype: DTypeLike) -> ImageInfo:
    """The description of the same values in another type."""
    target = np.dtype(dtype).newbyteorder("=")
    if target == info.dtype:
        return info
    nodata = as_pixel(info.nodata, target)
    if nodata is None and info.nodata is not None:
        raise InputError(
            f"The nodata value {info.nodata:g} does not fit the type {target}. "
            f"Choose a --dtype that holds it, or leave the option out to keep {info.dtype}."
        )
    return replace(info, dtype=target, nodata=nodata, significant_bits=None)


def as_pixel(value: float | None, dtype: np.dtype[Any]) -> float | None:
    """`value` as a pixel of this type holds it, or None if none can."""
    if value is None:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore", under="ignore"):
            held = float(dtype.type(value))
        lost = math.isinf(held) != math.isinf(value) or (held == 0) != (value == 0)
        return None if lost else held
    limits = np.iinfo(dtype)
    return value if limits.min <= value <= limits.max and value == int(value) else None


def snap_to_nodata(pixels: NDArray[Any], nodata: float | None) -> NDArray[Any]:
    """The pixels, with `nodata` in place of the values within 1% of it, if it is a huge number.

    Holes are often filled with the largest float, which programs then print with too few digits.
    """
    if nodata is None or not abs(nodata) > 1e30 or pixels.dtype.kind != "f" or pixels.itemsize < 4:
        return pixels
    largest = float(np.finfo(pixels.dtype).max)
    size = min(abs(nodata), largest)  # Rounded up, the largest float64 reads as infinity.
    low, high = sorted(math.copysign(n, nodata) for n in (0.99 * size, min(1.01 * size, largest)))
    near = (low <= pixels) & (pixels <= high)
    if near.any():
        pixels = np.where(near, pixels.dtype.type(nodata), pixels)
    return pixels


def _samples_left(samples: int, channels: slice) -> int:
    if channels.start // samples == (channels.stop - 1) // samples:
        return int(channels.stop - channels.start)
    return 1 if channels.start % samples or channels.stop % samples else samples


def _regrid(geo: Georeference | None, row: int, col: int, factor: int) -> Georeference | None:
    """For a grid that starts at the corner (row, col), with pixels `factor` times as wide."""
    if geo is None or (row, col, factor) == (0, 0, 1):
        return geo
    transform, rpcs = geo.transform, geo.rpcs
    if transform is not None:
        a, b, c, d, e, f = transform
        x, y = a * col + b * row + c, d * col + e * row + f
        transform = (a * factor, b * factor, x, d * factor, e * factor, y)
    if rpcs is not None:
        rpcs = dict(rpcs)
        for name, start in (("line", row), ("samp", col)):
            # RPCs count from the centre of the first pixel, not from its corner.
            rpcs[f"{name}_off"] = (rpcs[f"{name}_off"] - start - (factor - 1) / 2) / factor
            rpcs[f"{name}_scale"] /= factor
    gcps = tuple(((r - row) / factor, (c - col) / factor, *rest) for r, c, *rest in geo.gcps)
    return replace(geo, transform=transform, gcps=gcps, rpcs=rpcs)
