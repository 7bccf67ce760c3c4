"""Simulated pictures of beads and edges, and the score of a PSF that was measured on them."""

import numpy as np
import scenes
from scipy import signal, special

from tilerestore.calibration.survey import Picture


def picture(pixels):
    return Picture(pixels.shape, lambda window: pixels[window].astype("float32"))


def gaussian(*sigmas):
    """A PSF as a function of the offsets along each axis, with a peak of 1."""
    return lambda *at: np.exp(-sum((x / s) ** 2 for x, s in zip(at, sigmas, strict=True)) / 2)


def airy(zero):
    def function(y, x):
        v = np.hypot(y, x) * 3.8317 / zero + 1e-9
        return (2 * special.j1(v) / v) ** 2

    return function


def sampled(function, *halves):
    kernel = function(*np.ogrid[tuple(slice(-h, h + 1) for h in halves)])
    return kernel / kernel.sum()


def draw(function, shape, points, heights):
    grid = np.ogrid[tuple(map(slice, shape))]
    return sum(
        height * function(*(g - p for g, p in zip(grid, point, strict=True)))
        for point, height in zip(points, np.broadcast_to(heights, len(points)), strict=True)
    )


def photograph(light, seed=0, offset=100):
    rng = np.random.default_rng(seed)
    return np.round(rng.normal(rng.poisson(light + 5), 2) + offset).astype("uint16")


def beads(function, shape, count, peak, seed=0):
    """Strewn at random, so that some touch each other or the border."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, shape, (count, len(shape)))
    return photograph(draw(function, shape, points, peak * rng.uniform(0.6, 1.4, count)), seed)


def edge(kernel, angle, noise, shape=(128, 128), seed=0):
    """A step of 1000 at `angle` degrees, averaged over each pixel and then blurred."""
    padded = [n + k - 1 for n, k in zip(shape, kernel.shape, strict=True)]
    y, x = np.meshgrid(
        *((np.arange(8 * n) + 0.5) / 8 - n / 2 for n in padded), indexing="ij", sparse=True
    )
    across = y * np.cos(np.radians(angle)) + x * np.sin(np.radians(angle)) + 0.3
    sharp = np.clip(8 * across + 0.5, 0, 1).reshape(padded[0], 8, padded[1], 8).mean((1, 3))
    blurred = 500 + 1000 * signal.fftconvolve(sharp, kernel, "valid")
    return np.random.default_rng(seed).normal(blurred, noise).astype("float32")


def loss(true, measured, restore, snr=30):
    """The dB of gain that `restore(image, psf)` loses by using `measured` in place of `true`."""
    truth = scenes.textured((192, 192) if true.ndim == 2 else (32, 64, 64))
    margins = [(n // 2, n // 2) for n in true.shape]
    blurred = signal.fftconvolve(np.pad(truth, margins, "symmetric"), true, "valid")
    observed = np.random.default_rng(1).normal(blurred, blurred.std() * 10 ** (-snr / 20))
    best, ours = (scenes.gain(truth, observed, restore(observed, psf)) for psf in (true, measured))
    return best - ours
