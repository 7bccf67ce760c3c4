"""Scenes under a blur that changes from place to place."""

import numpy as np
import scenes
from scipy import ndimage

import tilerestore

GRID = tilerestore.PSFGrid([scenes.gaussian(s, s) for s in (1, 1.75, 2.5)], x=[0, 191.5, 383])


def blurred_by(truth, sigmas, noise=3.0):
    """A Gaussian with its own sigma at each pixel."""
    steps = np.linspace(sigmas.min(), sigmas.max() + 1e-9, 12)
    blurred = sum(
        ndimage.gaussian_filter(truth, step) * np.interp(sigmas, steps, steps == step)
        for step in steps
    )
    return np.random.default_rng(1).normal(blurred, noise).astype("float32")


def drifting_scene():
    """The truth, and what is seen under about the blur of `GRID`."""
    truth = scenes.textured((160, 384))
    return truth, blurred_by(truth, np.linspace(1, 2.5, 384) + 0 * truth)


def leaves(shape):
    """Discs of all sizes that cover each other, which have the spectrum of a natural scene."""
    rng, image = np.random.default_rng(0), np.full(shape, 400.0)
    for radius in np.sort(2 / np.sqrt(rng.uniform(0.002, 1, image.size // 25)))[::-1]:
        y, x = rng.uniform(0, shape)
        near = tuple(slice(max(int(at - radius), 0), int(at + radius) + 2) for at in (y, x))
        rows, columns = (np.arange(n)[span] for n, span in zip(shape, near, strict=True))
        image[near][np.hypot(rows[:, None] - y, columns - x) < radius] = rng.uniform(100, 900)
    return ndimage.gaussian_filter(image, 0.4)
