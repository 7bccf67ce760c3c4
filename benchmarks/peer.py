"""peer.py IN.tif OUT.zarr: the usual way, scikit-image's Wiener filter under Dask's map_overlap."""

import sys

import dask.array as da
import numpy as np
import tifffile
from skimage.restoration import wiener

BALANCE = 0.01
LINE = np.exp(-(np.arange(-8, 9, dtype="float32") ** 2) / 8)
PSF = np.outer(LINE, LINE) / LINE.sum() ** 2


def deconvolve(block: np.ndarray) -> np.ndarray:
    values = wiener(block.astype("float32"), PSF, BALANCE, clip=False)
    return values.round().clip(0, 65535).astype(block.dtype)


if __name__ == "__main__":
    with tifffile.TiffFile(sys.argv[1]) as file:
        mosaic = da.from_zarr(file.aszarr(), chunks=1024)
        da.map_overlap(deconvolve, mosaic, depth=64, boundary="reflect", dtype="u2").to_zarr(
            sys.argv[2]
        )
