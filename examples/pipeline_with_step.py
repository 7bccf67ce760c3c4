"""A batch that shares one fit, with a step of our own that removes hot pixels first."""

from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from skimage import data

import tilerestore

rng = np.random.default_rng(0)
Path("raw").mkdir(exist_ok=True)
for number, field in enumerate(np.split(ndimage.gaussian_filter(4.0 * data.brick(), 1.5), 2)):
    counts = 100 + rng.poisson(field) + 4000 * (rng.random(field.shape) < 1e-4)
    tifffile.imwrite(f"raw/field{number}.tif", counts.astype("uint16"))


def remove_hot_pixels(pixels):
    median = ndimage.median_filter(pixels, 3)
    return np.where(pixels - median > 1000, median, pixels)


pipeline = tilerestore.Pipeline(
    input="raw/*.tif",
    output="restored/{stem}.zarr",
    restore={"psf": "gaussian:1.5", "method": "sar"},
    correct={"offset": 100},
    steps=[tilerestore.Step(remove_hot_pixels, halo=1, when="before")],
    share_model=True,
)
for report in pipeline.run():
    print(f"{Path(report.output).name}: brightest {int(tilerestore.open(report.output).max())}")
