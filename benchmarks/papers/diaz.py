"""Diaz (2005), chapter 5: moment-constrained deconvolution against Wiener, for four filters.

The figure is the PSNR in dB. "Thesis Wiener" is equations 3.40 and 3.43: periodic, with the blurred
picture's periodogram as the scene's spectrum. Every method is told the noise.
"""

import numpy as np
from scipy import signal
from skimage import data

import tilerestore
from tilerestore.operators.blur import transfer

FILTERS = {
    "3-tap": [0.2, 0.6, 0.2],
    "5-tap": [0.05, 0.2, 0.4, 0.2, 0.05],
    "3-tap mean": [1] * 3,
    "5-tap mean": [1] * 5,
}
SNRS = (5, 15, 25, 35, 60)
RANGE = {"method": "moments", "bounds": (0, 1)}
METHODS = {
    "wiener": {"method": "wiener"},
    "standard, 1": RANGE | {"order": 1},
    "standard, 3": RANGE,
    "standard, 3, no range": RANGE | {"bounds": (-np.inf, np.inf)},
    "probability, 3": RANGE | {"weighting": "probability"},
}


def thesis_wiener(observed: np.ndarray, psf: np.ndarray, sigma: float) -> np.ndarray:
    spectrum, response = np.fft.rfft2(observed), transfer(psf, observed.shape)
    scene = np.maximum(np.abs(spectrum) ** 2 / observed.size - sigma**2, 1e-30)
    gain = response.conj() / (np.abs(response) ** 2 + sigma**2 / scene)
    return np.fft.irfft2(gain * spectrum, observed.shape)


def row(picture: np.ndarray, taps: list[float], snr: float) -> list[float]:
    psf = np.outer(taps, taps) / sum(taps) ** 2
    blurred, radius = signal.convolve2d(picture, psf, "valid"), len(taps) // 2
    truth, sigma = picture[radius:-radius, radius:-radius], blurred.std() * 10 ** (-snr / 20)
    observed = np.random.default_rng(0).normal(blurred, sigma).astype("float32")
    results = [observed, thesis_wiener(observed, psf, sigma)]
    results += [tilerestore.restore(observed, psf, noise=sigma, **how) for how in METHODS.values()]
    return [-10 * np.log10(np.mean((result - truth) ** 2)) for result in results]


def main() -> None:
    picture = data.camera().reshape(256, 2, 256, 2).mean((1, 3)) / 255
    print(f"| filter | SNR, dB | input | thesis Wiener | {' | '.join(METHODS)} |")
    print("|---" * (4 + len(METHODS)) + "|")
    for name, taps in FILTERS.items():
        for snr in SNRS:
            print(f"| {name} | {snr} | {' | '.join(f'{x:.1f}' for x in row(picture, taps, snr))} |")


if __name__ == "__main__":
    main()
