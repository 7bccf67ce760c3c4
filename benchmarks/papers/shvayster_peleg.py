"""Shvayster and Peleg (1985), section 6: bounded against clipped conjugate gradients.

Both start from mid-grey and have no prior. The figure is the RMS error in grey levels.
"""

import numpy as np
from scipy import signal
from skimage import data

import tilerestore

BOUNDS = (0, 255)
ITERATIONS = (5, 10, 20, 40)
OFFSETS = np.arange(-6, 7)
BELL, SINC = np.exp(-(OFFSETS**2) / 6), np.sinc(OFFSETS / 3.5) ** 2
PSFS = {"motion": np.ones((1, 10)), "Gaussian": np.outer(BELL, BELL), "sinc²": np.outer(SINC, SINC)}
CASES = [("motion", np.inf), ("motion", 1000), ("motion", 100), ("motion", 10)]
CASES += [("Gaussian", np.inf), ("sinc²", np.inf)]


def errors(truth: np.ndarray, psf: np.ndarray, snr: float) -> list[str]:
    def blur(picture):
        return signal.fftconvolve(picture, psf, "valid")

    def error(bounds, iterations):
        found = tilerestore.invert(
            blur,
            observed,
            bounds=bounds,
            adjoint=lambda _, residual: signal.correlate(residual, psf, "full"),
            start=np.full(truth.shape, 127.5),
            iterations=iterations,
        )
        return np.sqrt(np.mean((found.clip(*BOUNDS) - truth) ** 2))

    observed = np.random.default_rng(0).normal(blur(truth), truth.std() / np.sqrt(snr))
    return [f"{error(BOUNDS, n):.1f} / {error((-np.inf, np.inf), n):.1f}" for n in ITERATIONS]


def edge_operator(truth: np.ndarray) -> None:
    def edges(picture):
        return np.abs(np.diff(picture))

    start = np.random.default_rng(0).uniform(*BOUNDS, truth.shape)
    found = tilerestore.invert(edges, edges(truth), bounds=BOUNDS, start=start, iterations=300)
    before, after = (np.sqrt(np.mean((edges(x) - edges(truth)) ** 2)) for x in (start, found))
    print(f"\nEdge operator, 8×8: the edges' RMS error falls from {before:.1f} to {after:.1f};")
    print(f"the picture's own is {np.sqrt(np.mean((found - truth) ** 2)):.1f}")


def main() -> None:
    photograph = data.camera()[::4, ::4].astype(float)
    pictures = {"photograph": photograph, "two-tone": 255.0 * (photograph > 110)}
    print(
        "| picture | blur | SNR | "
        + " | ".join(f"{n}: bounded / clipped" for n in ITERATIONS)
        + " |"
    )
    print("|---" * (3 + len(ITERATIONS)) + "|")
    for name, truth in pictures.items():
        for blur, snr in CASES:
            cells = errors(truth, PSFS[blur] / PSFS[blur].sum(), snr)
            print(f"| {name} | {blur} | {snr} | {' | '.join(cells)} |")
    edge_operator(photograph[24:56:4, 48:80:4])


if __name__ == "__main__":
    main()
