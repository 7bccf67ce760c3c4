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
