"""Hot pixels and cosmic rays. One of them can outweigh all the noise of a sample."""

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.errors import warn

BROAD_PEAK = 0.3  # if the PSF's peak holds more of its plane, real points look like spikes
OUTLYING = 12  # times the root mean square step between neighbours
HALO = 0.1  # of a point's height; a real one raises its neighbours by more
RARE = 1e-4  # commoner spikes are better treated as noise


def without_spikes(blocks: Array, psf: Array) -> Array:
    """The blocks, with rare pixels that are too sharp for the PSF set level with those around."""
    brightest = psf[np.unravel_index(psf.argmax(), psf.shape)[:-2]]
    if brightest.max() > BROAD_PEAK * brightest.sum() or min(blocks.shape[-2:]) < 5:
        return blocks
    planes = blocks.reshape(-1, *blocks.shape[-2:])
    steps = np.diff(planes.reshape(-1))
    places = np.flatnonzero(steps > OUTLYING * np.sqrt(steps @ steps / steps.size)) + 1
    plane, y, x = (index[:, None] for index in np.unravel_index(places, planes.shape))

    def around(distance: int) -> Array:
        rows = np.abs(y + distance * np.array([-1, 1, 0, 0]))
        columns = np.abs(x + distance * np.array([0, 0, -1, 1]))
        last_row, last_column = (n - 1 for n in planes.shape[1:])
        return planes[
            plane, last_row - abs(last_row - rows), last_column - abs(last_column - columns)
        ]

    near = around(1)
    heights = planes.flat[places] - near.max(1)
    spikes = HALO * heights > near.max(1) - around(2).min(1)
    # Single photons on a dark ground are spikes too, but carry little of the picture's roughness.
    matter = 2 * np.sum(heights[spikes] ** 2) > 0.2 * (steps @ steps)
    if not matter or np.count_nonzero(spikes) > max(RARE * blocks.size, 4):
        return blocks
    warn(
        "A few pixels, perhaps hot pixels, are far sharper than the PSF allows. They were left out "
        "of the fit, and will have rings around them. Repair them first, or mark them as nodata."
    )
    mended = blocks.copy()
    mended.flat[places[spikes]] = near[spikes].mean(1)
    return mended
