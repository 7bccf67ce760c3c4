"""The codecs of a TIFF's tiles, and the `--compression` values that name them."""

import math
import re
from dataclasses import dataclass
from typing import Any, Self

import imagecodecs
import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from tilerestore.errors import InputError, unknown
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.validity import alpha_channels
from tilerestore.formats.export import deflate

LOSSLESS = ("deflate", "zstd", "lzw", "none")
"""The first is the default."""
JPEG_QUALITY = 90
LARGE_IMAGE = 1 << 24
_NO_PREDICTOR, _DIFFERENCES, _FLOAT_DIFFERENCES = 1, 2, 3
_LEVEL = 1
"""On noisy images higher levels take several times as long, for a few percent."""
_codecs: Any = imagecodecs  # its annotations leave out arrays


@dataclass(frozen=True)
class Coding:
    name: str
    predictor: int = _NO_PREDICTOR
    quality: int = JPEG_QUALITY
    is_large: bool = False
    """Whether the image is worth the loading of a compiled loop."""

    @classmethod
    def of(cls, compression: str | None, info: ImageInfo, *, for_gdal: bool = False) -> Self:
        """Bio-Formats undoes the predictor only for integers. GDAL does so for floats too."""
        name = compression or LOSSLESS[0]
        if name.partition(":")[0] == "jpeg":
            _check_jpeg(info)
            return cls("jpeg", quality=_quality(name))
        if name not in LOSSLESS:
            raise unknown("TIFF compression", name, (*LOSSLESS, "jpeg"))
        predictor = _NO_PREDICTOR
        if name != "none" and info.dtype.kind in "ui" and info.dtype.itemsize < 8:
            predictor = _DIFFERENCES
        elif name != "none" and info.dtype.kind == "f" and for_gdal:
            predictor = _FLOAT_DIFFERENCES
        return cls(name, predictor, is_large=math.prod(info.shape) >= LARGE_IMAGE)

    @property
    def is_lossy(self) -> bool:
        return self.name == "jpeg"

    @property
    def options(self) -> dict[str, Any]:
        """What makes tifffile write the tags of this coding."""
        name = {"deflate": "adobe_deflate", "none": None}.get(self.name, self.name)
        return {"compression": name, "predictor": self.predictor}

    def encode(self, pixels: NDArray[Any], tile: tuple[int, ...]) -> bytes:
        """`pixels` have the axes y, x and sample. They are padded to the size of a tile."""
        if pixels.shape[:2] != tile:
            padding = [(0, side - n) for side, n in zip(tile, pixels.shape, strict=False)]
            # JPEG would ring at a step to zero.
            pixels = np.pad(pixels, [*padding, (0, 0)], "edge" if self.is_lossy else "constant")
        if pixels.dtype == bool:
            pixels = np.packbits(pixels, axis=1)
        elif self.predictor == _DIFFERENCES:
            pixels = _differences(pixels)
        elif self.predictor == _FLOAT_DIFFERENCES:
            pixels = _codecs.floatpred_encode(np.ascontiguousarray(pixels), axis=-2)
        return self._compress(np.ascontiguousarray(pixels))

    def _compress(self, pixels: NDArray[Any]) -> bytes:
        if self.name == "jpeg":
            if pixels.shape[2] == 1:
                return bytes(_codecs.jpeg8_encode(pixels[..., 0], self.quality))
            return bytes(_codecs.jpeg8_encode(pixels, self.quality, subsampling=(2, 2)))
        if self.name == "deflate" and self.is_large and pixels.nbytes >= deflate.LEAST_BYTES:
            return deflate.compress(pixels)
        if self.name == "deflate":  # ISA-L is three times as fast as libdeflate, at equal size
            return isal_zlib.compress(pixels.data, _LEVEL)
        if self.name == "zstd":
            return bytes(_codecs.zstd_encode(pixels, _LEVEL))
        return bytes(_codecs.lzw_encode(pixels)) if self.name == "lzw" else pixels.tobytes()

    def decode(self, data: bytes, tile: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        """The inverse of `encode`, for one sample in a lossless codec."""
        raw = getattr(_codecs, f"{self.name}_decode")(data, out=tile[0] * tile[1] * dtype.itemsize)
        pixels = np.frombuffer(raw, dtype).reshape(tile)
        if self.predictor == _FLOAT_DIFFERENCES:
            return _codecs.floatpred_decode(pixels, axis=-1)
        return _codecs.delta_decode(pixels, axis=-1) if self.predictor == _DIFFERENCES else pixels


def _differences(pixels: NDArray[Any]) -> NDArray[Any]:
    """Each pixel minus its left neighbour, wrapping round."""
    result = np.empty_like(pixels)
    result[:, 0] = pixels[:, 0]
    np.subtract(pixels[:, 1:], pixels[:, :-1], out=result[:, 1:])
    return result


def _quality(name: str) -> int:
    found = re.fullmatch(r"jpeg(?::([1-9][0-9]?|100))?", name)
    if found is None:
        raise InputError(
            f"The JPEG quality in --compression {name!r} is not a whole number from 1 to 100. "
            f"Write it as in jpeg:{JPEG_QUALITY}."
        )
    return int(found[1] or JPEG_QUALITY)


def _check_jpeg(info: ImageInfo) -> None:
    if info.dtype != np.uint8:
        raise InputError(
            f"JPEG is for uint8 pixels, and the output is {info.dtype}. "
            f"Choose a lossless --compression: {', '.join(LOSSLESS)}."
        )
    if info.nodata is not None or alpha_channels(info):
        raise InputError(
            "JPEG changes pixel values, so it would move the edge of the image's nodata or "
            f"transparency. Choose a lossless --compression: {', '.join(LOSSLESS)}."
        )
