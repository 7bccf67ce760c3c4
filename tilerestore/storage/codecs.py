"""The compressors of the chunks that we write, and how each zarr format names them."""

from typing import Any

import google_crc32c
import imagecodecs
from numpy.typing import NDArray

COMPRESSIONS = {"lz4": ("lz4", 3), "zstd": ("zstd", 1), "deflate": ("zlib", 1), "none": None}
"""Blosc's compressor and level for each name. The first is the default."""

DEFAULT_COMPRESSION = next(iter(COMPRESSIONS))
_BIT_SHUFFLE = 2
"""Gathers the noisy low bits of the pixels, so that the steady high ones compress."""


def encode(chunk: NDArray[Any], compression: str) -> bytes:
    if (setting := COMPRESSIONS[compression]) is None:
        return chunk.tobytes()
    compress: Any = imagecodecs.blosc_encode  # its annotations leave out arrays
    return compress(
        chunk,  # Blosc takes its type size from the array
        setting[1],
        compressor=setting[0],
        shuffle=_BIT_SHUFFLE,
        numthreads=1,
    )


def decode(data: Any, compression: str) -> Any:
    if COMPRESSIONS[compression] is None:
        return data
    return imagecodecs.blosc_decode(data, numthreads=1)


def v2_compressor(compression: str) -> dict[str, Any] | None:
    if (setting := COMPRESSIONS[compression]) is None:
        return None
    name, level = setting
    return {"id": "blosc", "cname": name, "clevel": level, "shuffle": _BIT_SHUFFLE, "blocksize": 0}


def v3_codecs(compression: str, itemsize: int) -> list[dict[str, Any]]:
    codecs: list[dict[str, Any]] = [{"name": "bytes", "configuration": {"endian": "little"}}]
    if (setting := COMPRESSIONS[compression]) is not None:
        name, level = setting
        blosc = {"cname": name, "clevel": level, "shuffle": "bitshuffle", "blocksize": 0}
        codecs.append({"name": "blosc", "configuration": blosc | {"typesize": itemsize}})
    return codecs


def crc32c(data: bytes) -> bytes:
    """The checksum that follows a shard's index (RFC 3720)."""
    return int(google_crc32c.value(data)).to_bytes(4, "little")
