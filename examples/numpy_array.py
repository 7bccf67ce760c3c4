"""Restore a NumPy array."""

import numpy as np
from scipy import ndimage
from skimage import data

import tilerestore

truth = data.camera()[60:316, 130:386].astype("float32")
observed = np.random.default_rng(0).normal(ndimage.gaussian_filter(truth, 1.5), 2)

restored = tilerestore.restore(observed)  # Or give the PSF: restore(observed, "gaussian:1.5")

decibels = 10 * np.log10(np.mean((observed - truth) ** 2) / np.mean((restored - truth) ** 2))
print(f"improvement: {decibels:.1f} dB")
