"""Davarian's figure 6-10: the error of the fast Wiener filter against the exact one, per pixel.

A line of 25 pixels is observed through a Gaussian of 9 taps, and the middle 17 are estimated. The
scene is Markov. Every filter is linear, so its expected error (6-81, 6-93) is exact: no trials.
"""

import numpy as np
from scipy import linalg

from tilerestore.estimation.noise import Noise
from tilerestore.methods.linear.border.choice import BORDERS
from tilerestore.methods.linear.design import WienerResponse
from tilerestore.methods.linear.markov import MarkovScene
from tilerestore.methods.linear.restorer import Linear

N, L = 17, 9
M = N + L - 1
Q = M + L - 1
# Figure, standard deviation of the blur, correlation, signal-to-noise ratio.
EXPERIMENTS = [("6-10", 1, 0.7, 5), ("6-12", 2, 0.95, 100)]


class Line(MarkovScene):
    """A Markov line, as a plane whose rows are independent."""

    def power(self, shape):
        along = super().power(shape[-1:])
        return np.broadcast_to(along, (shape[0], len(along)))


def our_matrix(taps, rho, snr, border):
    """The product's filter, found column by column."""
    model = Line(Noise(1 / snr), 0.0, 1.0, rho)
    restorer = Linear.of(WienerResponse(model, taps[None]), border)
    # Extrapolation smooths along a border, which leaves a single row as it is.
    return np.array([restorer.apply(unit[None])[0] for unit in np.eye(M)]).T


def errors(sigma, rho, snr):
    """For each filter, the expected squared error of each observed pixel."""
    taps = np.exp(-((np.arange(L) - L // 2) ** 2) / (2 * sigma**2))
    taps /= taps.sum()
    blur = linalg.convolution_matrix(taps, Q, "valid")
    prior = linalg.toeplitz(rho ** np.arange(Q))
    select = np.eye(Q)[L // 2 : L // 2 + M]
    exact = select @ prior @ blur.T @ linalg.inv(blur @ prior @ blur.T + np.eye(M) / snr)
    filters = {"exact": exact} | {name: our_matrix(taps, rho, snr, name) for name in BORDERS}
    return {
        name: np.diag((select - u @ blur) @ prior @ (select - u @ blur).T + u @ u.T / snr)
        for name, u in filters.items()
    }


def main():
    first = (M - N) // 2
    places = {"border": 0, "1st of 17": first, "3rd": first + 2, "centre": M // 2}
    for figure, sigma, rho, snr in EXPERIMENTS:
        print(f"\nFigure {figure}: blur {sigma}, correlation {rho}, signal-to-noise ratio {snr}\n")
        print("| Filter |", " | ".join(places), "| mean of 17 |")
        print("|---" * (len(places) + 2) + "|")
        for name, error in errors(sigma, rho, snr).items():
            row = [*error[list(places.values())], error[first : first + N].mean()]
            print(f"| {name} |", " | ".join(f"{value:.4f}" for value in row), "|")


if __name__ == "__main__":
    main()
