"""richardson_lucy.py [Z Y X]: Richardson-Lucy against RedLionfish on the CPU and scikit-image.

Our times are those of a whole `tilerestore.restore` call, with its fit and its padding.
"""

import bisect
import functools
import importlib.util
import sys
import time

import numpy as np
from harness import gain
from scipy import ndimage, signal
from skimage import restoration

import tilerestore

SHAPE = (64, 512, 512)
RADIUS = 15
ITERATIONS = 40


def hourglass() -> np.ndarray:
    """A Gaussian beam, which spreads away from its focus as a widefield PSF does."""
    z, y, x = np.ogrid[(slice(-RADIUS, RADIUS + 1),) * 3]
    variance = 1.5**2 * (1 + (z / 4) ** 2)
    psf = np.exp(-(y**2 + x**2) / (2 * variance)) / variance
    return (psf / psf.sum()).astype("float32")


def stack(shape: tuple[int, ...], psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Truth and photon counts of spots and straight fibres that go on past the frame."""
    rng = np.random.default_rng(0)
    size = np.add(shape, 2 * RADIUS)
    scene = 20 * (rng.random(size, "float32") < 2e-4).astype("float32")
    for _ in range(scene.size // 30_000):
        heading = rng.normal(size=3) * (0.3, 1, 1)
        path = rng.uniform(0, size) + np.arange(150)[:, None] * heading / np.linalg.norm(heading)
        scene[tuple((path % size).astype(int).T)] += 3
    scene = 10 + 1000 * ndimage.gaussian_filter(scene, 0.8)
    counts = rng.poisson(signal.fftconvolve(scene, psf, "valid"))
    return scene[(slice(RADIUS, -RADIUS),) * 3], counts.astype("float32")


def peers() -> dict:
    found = {"scikit-image": functools.partial(restoration.richardson_lucy, clip=False)}
    if importlib.util.find_spec("RedLionfishDeconv") is None:
        print("RedLionfish is left out, as it is not installed: pip install --no-deps RedLionfish")
        return found
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as red_lionfish

    found["RedLionfish"] = lambda image, psf, n: red_lionfish(image, psf, niter=n, method="cpu")
    return found


def ours(image: np.ndarray, psf: np.ndarray, iterations: int | None) -> np.ndarray:
    return tilerestore.restore(image, psf, method="richardson-lucy", iterations=iterations)


def measure(shape: tuple[int, ...] = SHAPE) -> dict:
    """`runs` holds (seconds, gain in dB) by name; the two speed-ups are over the faster peer."""
    psf = hourglass()
    truth, observed = stack(shape, psf)

    @functools.cache
    def timed(method, iterations):
        start = time.perf_counter()
        restored = method(observed, psf, iterations)
        return time.perf_counter() - start, gain(truth, observed, restored)

    ours(observed[:8, :32, :32], psf, 1)  # imports
    runs = {name: timed(method, ITERATIONS) for name, method in peers().items()}
    peer = min(runs, key=runs.get)
    seconds, target = runs[peer]
    enough = next((n for n in (2, 4, 8, 16) if timed(ours, n)[1] >= target), ITERATIONS)
    needed = bisect.bisect_left(
        range(enough), True, enough // 2, key=lambda n: timed(ours, n)[1] >= target
    )
    runs["tilerestore"] = timed(ours, ITERATIONS)
    runs[f"tilerestore, {needed} iterations"] = short = timed(ours, needed)
    runs["tilerestore, its own count"] = timed(ours, None)
    return {
        "runs": runs,
        "peer": peer,
        "per_iteration": seconds / runs["tilerestore"][0],
        "to_equal_gain": seconds / short[0] if short[1] >= target else 0.0,
    }


def main(shape: tuple[int, ...] = SHAPE) -> None:
    figures = measure(shape)
    print(f"| {'×'.join(map(str, shape))}, {ITERATIONS} iterations | seconds | gain, dB |")
    print("|---|---|---|")
    for name, (seconds, decibels) in figures["runs"].items():
        print(f"| {name} | {seconds:.1f} | {decibels:.2f} |")
    print(
        f"Against {figures['peer']}: {figures['per_iteration']:.2f}× per iteration,"
        f" {figures['to_equal_gain']:.1f}× to reach its gain"
    )


if __name__ == "__main__":
    main(tuple(map(int, sys.argv[1:])) or SHAPE)
