import numpy as np
import scenes
from scipy import ndimage

from tilerestore.core.planes import Patch
from tilerestore.estimation.plausibility import plausible_share

TRUTH = 1000 * scenes.leaves((128, 128))
PSF = scenes.gaussian(1.2, 1.2)


def share(result, truth=TRUTH):
    return plausible_share([Patch(scenes.degrade(truth, PSF))], [result])


def test_the_truth_is_plausible_even_with_a_woven_part():
    woven = TRUTH.copy()
    woven[:32] += 400 * np.sin(np.arange(128) * 1.7)
    assert share(TRUTH) == share(woven, woven) == 1


def test_a_checkerboard_is_taken_back():
    assert share(TRUTH + 3000 * (-1) ** np.add(*np.indices(TRUTH.shape))) < 0.05


def test_lost_detail_is_taken_back():
    assert 0 < share(ndimage.gaussian_filter(TRUTH, 6)) < 0.5


def test_a_result_that_diverged_is_not_used():
    assert share(np.full(TRUTH.shape, np.inf)) == 0
