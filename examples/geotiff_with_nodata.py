"""Restore a GeoTIFF that has a nodata collar, to a Cloud Optimized GeoTIFF."""

import numpy as np
import rasterio
from scipy import ndimage
from skimage import data

import tilerestore

ground = ndimage.gaussian_filter(100 + 8.0 * data.gravel()[:256, :256], 0.7)
scene = np.random.default_rng(0).normal(ground, 5).astype("uint16")
scene[np.tri(256, k=-120, dtype=bool)] = 0
place = {"crs": "EPSG:32615", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)}
with rasterio.open(
    "scene.tif", "w", "GTiff", 256, 256, 1, dtype="uint16", nodata=0, **place
) as file:
    file.write(scene, 1)

print(tilerestore.restore_file("scene.tif", "sharp.tif", "mtf:0.15"))

with rasterio.open("sharp.tif") as file:
    print(f"{file.crs}, same collar: {np.array_equal(file.read_masks(1) == 0, scene == 0)}")
