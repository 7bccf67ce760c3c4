"""Run a job on a dask.distributed cluster: here, two worker processes on this machine."""

import numpy as np
import tifffile
from distributed import Client, LocalCluster
from scipy import ndimage
from skimage import data

import tilerestore

if __name__ == "__main__":  # The workers import this file.
    blurred = ndimage.gaussian_filter(np.tile(20.0 * data.grass(), (2, 2)), 1.5)
    tifffile.imwrite("mosaic.tif", np.random.default_rng(0).poisson(blurred).astype("uint16"))

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        report = tilerestore.restore_file(
            "mosaic.tif", "sharp.zarr", "gaussian:1.5", method="wiener"
        )
    print(f"{report.tiles} tiles, cluster: {report.cluster}")
