"""A small filter that passes noise and no scene, to measure noise that no model describes.

A block that took a hot pixel or a cosmic ray for the scene would answer it with rings.
"""

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Shape
from tilerestore.methods.linear.design import Response, Spectra
from tilerestore.operators import fourier

RADIUS = {2: (3, 3), 3: (1, 2, 2)}
GRID = 32
SCENE_MARGIN = 100.0  # how many times stronger than on average the scene may be in one block
LARGEST_LEAK = 0.01  # of the average scene, against the noise


def design_probe(response: Response, reach: Shape) -> Array | None:
    """The least-squares estimator of the noise, scaled so that the model's noise gives power 1.

    None if the blur is so slight that every frequency holds some of the scene.
    """
    radius = np.minimum(RADIUS[len(reach)], reach)
    spectra = Spectra.of(response.scene, response.psf, (GRID,) * len(reach))
    taps = np.indices(2 * radius + 1).reshape(len(reach), -1)
    lags = tuple(taps[:, :, None] - taps[:, None])
    scene, noise = (
        fourier.irfftn(power, spectra.shape)[lags]
        for power in (spectra.passed * spectra.scene, spectra.noise)
    )
    probe = np.linalg.lstsq(SCENE_MARGIN * scene + noise, noise[len(noise) // 2])[0]
    probe -= probe.mean()
    passed = probe @ noise @ probe
    if not 0 < probe @ scene @ probe < LARGEST_LEAK * passed:
        return None
    return probe.reshape(2 * radius + 1) / np.sqrt(passed)
