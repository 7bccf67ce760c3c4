"""methods.py [METHOD...]: the table of docs/methods.md. Each method runs with no parameter."""

import sys
import tempfile
import time

import numpy as np
from harness import gain
from scipy import ndimage
from skimage import data

import tilerestore
from tilerestore.methods.registry import METHODS

SIGMA, MARGIN = 1.5, 8
PSF = f"gaussian:{SIGMA}"


def degraded(scene: np.ndarray, noise) -> tuple[np.ndarray, np.ndarray]:
    """Truth and observation, cut from a larger scene as a real frame is."""
    inside = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
    return scene[inside], noise(ndimage.gaussian_filter(scene, SIGMA)[inside]).astype("float32")


def main(methods: list[str]) -> None:
    rng = np.random.default_rng(0)
    photograph = degraded(data.camera().astype(float), lambda x: rng.normal(x, x.std() / 10**1.5))
    sky = 4 * np.maximum(data.hubble_deep_field()[:512, :512, 1] - 16.0, 0) + 2
    stars = degraded(sky, lambda x: rng.normal(rng.poisson(x), 2))
    print("| Method | Photograph, dB | Sparse, dB | Seam | Mpx/s |\n|---|---|---|---|---|")
    for method in methods:
        with tempfile.TemporaryDirectory() as folder:
            (truth, image), model = photograph, f"{folder}/model.json"
            whole = tilerestore.restore(image, PSF, method=method, tile=512, save_model=model)
            squares = (tilerestore.restore(image, model=model, tile=128) - whole) ** 2
            worst = max(squares.mean(0).max(), squares.mean(1).max())
            seam = np.sqrt(worst / np.mean((whole - truth) ** 2))
            large = np.pad(image, [(0, 4096 - n) for n in image.shape], "symmetric")
            start = time.perf_counter()
            tilerestore.restore(large, model=model)
            rate = large.size / 1e6 / (time.perf_counter() - start)
        sparse = gain(*stars, tilerestore.restore(stars[1], PSF, method=method))
        print(
            f"| {method} | {gain(truth, image, whole):+.2f} | {sparse:+.2f} |",
            f"{seam:.3f} | {rate:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(METHODS))
