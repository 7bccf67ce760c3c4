"""Small synthetic scenes and degradations for the tests."""

import numpy as np
from scipy import ndimage, signal

LOPSIDED = np.array([[0, 0, 1, 0, 0], [0, 1, 6, 4, 2], [0, 0, 3, 1, 2.0]]) / 20


def gaussian(*sigmas):
    grids = np.ogrid[tuple(slice(-round(4 * s), round(4 * s) + 1) for s in sigmas)]
    psf = np.exp(-sum((g / s) ** 2 for g, s in zip(grids, sigmas, strict=True)) / 2)
    return psf / psf.sum()


def textured(shape, seed=0):
    """Patches with sharp edges over a smooth texture, from about 100 to 1000."""
    rng = np.random.default_rng(seed)

    def field(sigma):
        values = ndimage.gaussian_filter(rng.normal(size=shape), sigma)
        return values / (values.std() or 1)

    return 400 + 300 * (field(4) > 0.3) + 60 * np.tanh(field(1.5)) + 150 * np.tanh(field(8))


def spots(shape, seed=0, density=0.004):
    """Bright points on a dark ground, as in fluorescence."""
    rng = np.random.default_rng(seed)
    points = (rng.random(shape) < density) * rng.uniform(2000, 8000, shape)
    return 5 + ndimage.gaussian_filter(points, 0.8)


def degrade(truth, psf, noise=4.0, seed=1):
    blurred = ndimage.convolve(truth, psf, mode="reflect")
    return np.random.default_rng(seed).normal(blurred, noise).astype("float32")


def gain(truth, observed, restored):
    """Improvement in signal-to-noise ratio, in dB."""
    return 10 * np.log10(np.mean((observed - truth) ** 2) / np.mean((restored - truth) ** 2))


def cone(shape, na=1.3, wavelength=520, index=1.515, pixel=110, step=250):
    """A widefield PSF: the intensity behind a round pupil, by its Fourier transform."""
    frequency = np.fft.fftfreq(256, pixel)
    across = np.hypot(frequency[:, None], frequency)
    along = np.sqrt(np.maximum((index / wavelength) ** 2 - across**2, 0))
    depths = step * (np.arange(shape[0]) - shape[0] // 2)[:, None, None]
    field = np.fft.ifft2((across < na / wavelength) * np.exp(2j * np.pi * depths * along))
    psf = np.roll(abs(field) ** 2, (shape[1] // 2, shape[2] // 2), (1, 2))
    psf = psf[:, : shape[1], : shape[2]]
    return psf / psf.sum()


def leaves(shape, seed=0):
    """Discs of all sizes that hide one another, from 0 to 1. Its spectrum is a natural scene's."""
    rng, fine = np.random.default_rng(seed), np.full([2 * n for n in shape], 0.5)
    for radius in 2 / np.sqrt(rng.uniform(0.001, 1, fine.size // 25)):
        centre = rng.uniform(0, fine.shape)
        box = [
            slice(max(int(c - radius), 0), min(int(c + radius) + 1, n))
            for c, n in zip(centre, fine.shape, strict=True)
        ]
        y, x = np.ogrid[tuple(box)]
        fine[tuple(box)][np.hypot(y - centre[0], x - centre[1]) < radius] = rng.random() ** 2
    return ndimage.gaussian_filter(fine, 0.8)[::2, ::2]


def shells(shape, seed=0):
    """Thin, curved membranes in a volume, from 0 to 1."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 5)
    height = (field - field.mean()) / field.std() - 0.8
    return np.exp(-((height / np.linalg.norm(np.gradient(height), axis=0)) ** 2))


def photograph(truth, psf, seed=1):
    """Blurred, with photon noise and a little read noise, over an offset of 100."""
    rng = np.random.default_rng(seed)
    padded = np.pad(truth, [(n // 2, n // 2) for n in psf.shape], "symmetric")
    light = np.maximum(signal.fftconvolve(padded, psf, "valid"), 0)
    return (rng.poisson(light) + rng.normal(100, 2, light.shape)).astype("float32")
