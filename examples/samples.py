"""Write the simulated images that the README and the walks use, into the current folder."""

import numpy as np
import rasterio
import tifffile
from scipy import ndimage, signal

import tilerestore

rng = np.random.default_rng(0)


def cells(shape, count, radii):
    """Ellipsoids with a bright membrane and a few granules."""
    grid, picture = np.indices(shape, sparse=True), np.zeros(shape)
    for _ in range(count):
        axes = zip(grid, rng.uniform(0.1, 0.9, len(shape)) * shape, radii, strict=True)
        r = np.sqrt(sum(((g - at) / (size * rng.uniform(0.7, 1.2))) ** 2 for g, at, size in axes))
        inside = 0.15 + 3 ** len(shape) * (rng.random(shape) < 0.007)
        picture = np.where(r < 1, np.where(r > 0.88, 1, inside), picture)
    return picture


def fields(shape, count):
    """Patches of even brightness, as farmland has."""
    seeds = rng.random(shape) > count / np.prod(shape)
    _, nearest = ndimage.distance_transform_cdt(seeds, return_indices=True)
    return rng.random(shape)[tuple(nearest)] + 0.2 * ndimage.gaussian_filter(rng.random(shape), 1)


def blur(picture, psf, surround="symmetric"):
    kernel = tilerestore.psf_model(psf).kernel
    padded = np.pad(picture, [(n // 2, n // 2) for n in kernel.shape], surround)
    return np.maximum(signal.fftconvolve(padded, kernel, "valid"), 0)


photons = rng.poisson(600 * blur(cells((256, 256), 30, (22, 22)), "airy:5") + 10)
tifffile.imwrite("cells.tif", (100 + photons).astype("uint16"), compression="zlib", predictor=True)

lens = "widefield:na=1.4,wavelength=520nm,ni=1.515,dxy=100nm,dz=250nm,size=47,107,107"
specimen = 400 * np.pad(cells((18, 96, 96), 6, (6, 18, 18)), [(3, 3), (0, 0), (0, 0)])
photons = rng.poisson(blur(specimen, lens, "constant") + 10)
voxels = {"axes": "ZYX", "PhysicalSizeZ": 0.25, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
tifffile.imwrite("stack.ome.tif", (100 + photons).astype("uint16"), metadata=voxels)

stain = np.minimum(cells((256, 256), 60, (12, 12)), 1) + 0.3 * fields((256, 256), 200)
tissue = 235 * np.exp(-stain[..., None] * (0.9, 1.6, 0.6))
slide = rng.normal(ndimage.gaussian_filter(tissue, (1.2, 1.2, 0)), 1.5).round().astype("uint8")
tifffile.imwrite(
    "slide.tif", slide, tile=(128, 128), resolution=(20_000, 20_000), resolutionunit="centimeter"
)

ground = 500 + 2000 * fields((192, 192), 300)
bands = [rng.normal(blur(ground, f"mtf:{mtf}"), 8) for mtf in (0.3, 0.28, 0.25)]
scene = np.where(np.tri(192, k=-120), 0, bands).astype("uint16")
place = {"crs": "EPSG:32615", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)}
with rasterio.open(
    "scene.tif", "w", "GTiff", 192, 192, 3, dtype="uint16", nodata=0, **place
) as file:
    file.write(scene)

print("Wrote cells.tif, stack.ome.tif, slide.tif and scene.tif")
