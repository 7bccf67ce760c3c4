"""Measure a PSF from a stack of beads, and restore a 3-D stack with it."""

import numpy as np
import tifffile
from scipy import ndimage

import tilerestore

rng = np.random.default_rng(0)


def acquire(path, specimen):
    """Stands in for the microscope."""
    photons = rng.poisson(ndimage.gaussian_filter(specimen, (2, 1.3, 1.3)) + 5)
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.3}
    tifffile.imwrite(path, photons.astype("uint16"), metadata=metadata)
    return photons


beads = np.zeros((32, 128, 128))
beads[16, 24::40, 24::40] = 200_000
acquire("beads.ome.tif", beads)
truth = 3000 * ndimage.gaussian_filter(1.0 * (rng.random((24, 64, 64)) < 0.003), 0.8)
observed = acquire("cell.ome.tif", truth)

psf = tilerestore.psf_from_beads("beads.ome.tif")
print(psf)
tilerestore.restore_file("cell.ome.tif", "sharp.ome.tif", psf, method="richardson-lucy")

errors = [
    np.mean((image - (truth + 5)) ** 2) for image in (observed, tifffile.imread("sharp.ome.tif"))
]
print(f"improvement: {10 * np.log10(errors[0] / errors[1]):.1f} dB")
