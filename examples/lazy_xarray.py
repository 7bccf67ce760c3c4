"""Open a file lazily, restore it lazily, and compute only a corner."""

import numpy as np
import tifffile
from scipy import ndimage
from skimage import data

import tilerestore

blurred = ndimage.gaussian_filter(data.immunohistochemistry().astype(float), (1.5, 1.5, 0))
pixels = np.random.default_rng(0).poisson(20 * blurred).astype("uint16").transpose(2, 0, 1)
metadata = {"axes": "CYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
tifffile.imwrite("tissue.ome.tif", pixels, photometric="minisblack", metadata=metadata)

image = tilerestore.open("tissue.ome.tif")
restored = tilerestore.restore(image, "gaussian:0.375um", method="wiener", tile=256)

corner = restored.sel(y=slice(0, 20), x=slice(0, 30)).compute()  # in micrometres
print(f"corner: {dict(corner.sizes)}")
