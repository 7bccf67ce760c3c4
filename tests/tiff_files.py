"""Small TIFFs written by other software, and sources over arrays."""

from dataclasses import dataclass

import numpy as np
import rasterio

from tilerestore.core.windows import whole
from tilerestore.formats.common.metadata import ImageInfo, at_level
from tilerestore.formats.registry import open_source

UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)}
RPCS = {
    "height_off": 0.0,
    "height_scale": 500.0,
    "lat_off": 40.0,
    "lat_scale": 0.1,
    "long_off": 20.0,
    "long_scale": 0.1,
    "line_off": 50.0,
    "line_scale": 50.0,
    "samp_off": 45.0,
    "samp_scale": 45.0,
    "line_num_coeff": [0.0, 0.1, -1.0] + [0.0] * 17,
    "line_den_coeff": [1.0] + [0.0] * 19,
    "samp_num_coeff": [0.0, 1.0, 0.2] + [0.0] * 17,
    "samp_den_coeff": [1.0] + [0.0] * 19,
    "err_bias": 0.0,
    "err_rand": 0.5,
}


def noise(shape, dtype="uint16", seed=0):
    return np.random.default_rng(seed).integers(1, 120, shape).astype(dtype)


def everything(path, **options):
    source = open_source(path, **options)
    return source.read(whole(source.info.shape))


def write_geo(path, pixels, mask=None, driver="GTiff", **profile):
    count, height, width = pixels.shape
    with rasterio.open(path, "w", driver, width, height, count, dtype=pixels.dtype, **profile) as f:
        f.write(pixels)
        if mask is not None:
            f.write_mask(mask)
    return path


@dataclass
class InMemory:
    info: ImageInfo
    pixels: np.ndarray
    mask: np.ndarray | None = None
    block = (1, 1, 1, 1, 1)

    def read(self, window):
        return self.pixels[window]

    def read_mask(self, window):
        return None if self.mask is None else self.mask[window[0], :, *window[2:]]

    def levels(self, count):
        def thin(array, level):
            return None if array is None else array[..., :: 2**level, :: 2**level]

        return [
            InMemory(at_level(self.info, n), thin(self.pixels, n), thin(self.mask, n))
            for n in range(count)
        ]
