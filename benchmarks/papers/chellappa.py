"""Chellappa's Table 1: the gain that each neighbour set promises, and the gain that it gives.

As in the paper, a 64 x 64 face is blurred on a torus by (3.1), and each model is fitted on the
clean picture by (2.16) and (2.17). The product, in the last column, sees only the degraded one.
"""

import numpy as np
from scipy import fft, ndimage
from skimage import color, data, transform

import tilerestore
from tilerestore.methods.sar.field import estimate, torus_phases
from tilerestore.methods.sar.neighbours import NEIGHBOURS
from tilerestore.methods.sar.remaining_blur import full_grid
from tilerestore.operators.blur import transfer

SIDE, TRIALS = 64, 5
PAPER = {  # predicted gains in dB by signal-to-noise ratio, in the order of NEIGHBOURS
    7: (4.687, 6.020, 5.634, 5.530, 4.630, 5.272),
    0: (8.678, 9.955, 8.641, 8.531, 6.811, 12.12),
}
TAPS = np.exp(-0.4 * np.arange(-5, 6) ** 2)
PSF = 0.4 / np.pi * np.outer(TAPS, TAPS)


def face():
    """NASA's portrait of Eileen Collins, at the scale of the paper's window."""
    grey = 255 * color.rgb2gray(data.astronaut())[56:184, 160:288]
    small = transform.downscale_local_mean(grey, 128 // SIDE)
    return small - small.mean()


def decibels(ratio):
    return 10 * np.log10(ratio)


def table(truth, snr):
    variance = truth.var() * 10 ** (-snr / 10)
    blurred = ndimage.convolve(truth, PSF, mode="wrap")
    trials = np.random.default_rng(0).normal(blurred, variance**0.5, (TRIALS, SIDE, SIDE))
    before = np.mean((trials - truth) ** 2)
    blur = full_grid(transfer(PSF, truth.shape).real).ravel()
    periodogram = np.abs(fft.fft2(truth)).ravel() ** 2 / truth.size

    def gain(restored):
        return decibels(before / np.mean((np.array(restored) - truth) ** 2))

    def product(**options):
        return gain([tilerestore.restore(t, PSF, method="sar", **options) for t in trials])

    print(f"\nSNR {snr} dB{'paper':>12}{'predicted':>11}{'measured':>10}{'product':>9}")
    for (name, offsets), paper in zip(NEIGHBOURS.items(), PAPER[snr], strict=True):
        psi = torus_phases(offsets, truth.shape)
        field = estimate(periodogram, psi)
        predicted = decibels(before / field.expected_error(psi, blur, variance))
        response = field.filter(psi, blur, variance).reshape(truth.shape)
        measured = gain(fft.ifft2(response * fft.fft2(trials)).real)
        print(
            f"{name:14}{paper:6.2f}{predicted:11.2f}{measured:10.2f}{product(neighbours=name):9.2f}"
        )
    print(f"{'default':41}{product():9.2f}")


if __name__ == "__main__":
    for snr in PAPER:
        table(face(), snr)
