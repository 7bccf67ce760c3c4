"""The page speaks up for a wrong PSF, and is silent for the right one."""

import numpy as np
import pytest
import scenes
import tifffile
from scipy import ndimage

from tilerestore.core.planes import Patch, Sample
from tilerestore.preview.diagnosis import Diagnosis, mtf_curves, residual_doubts

TRUE = scenes.gaussian(2, 2)
MOTION = np.ones((1, 11)) / 11


def diagnose(image, psf):
    return Diagnosis.of(Sample.of(image), psf, None)


@pytest.mark.parametrize("scene", [scenes.textured, scenes.spots])
@pytest.mark.parametrize(
    ("true", "given", "words"),
    [
        (TRUE, TRUE, None),
        (MOTION, MOTION, None),
        (scenes.LOPSIDED, scenes.LOPSIDED, None),
        (TRUE, scenes.gaussian(3.2, 3.2), "looks too wide"),
        (TRUE, scenes.gaussian(0.8, 0.8), "too narrow"),
        (MOTION, MOTION.T, "wrong shape"),
    ],
)
def test_spectrum(scene, true, given, words):
    doubts = diagnose(scenes.degrade(scene((256, 256)), true, noise=2), given).doubts
    assert words in doubts[0] if words else doubts == []


def test_resampled_noise_is_not_blamed_on_the_psf():
    image = scenes.degrade(scenes.textured((256, 256)), TRUE)
    assert diagnose(ndimage.shift(image, 0.5, order=1, mode="nearest"), TRUE).doubts == []


def test_residual_of_the_truth_is_the_noise():
    truth = scenes.textured((128, 128))
    image = scenes.degrade(truth, scenes.LOPSIDED)
    diagnosis = Diagnosis.of(Sample.of(image), scenes.LOPSIDED, 4.0)
    right = diagnosis.residual(Patch(image[None]), truth[None], 0)
    assert right.size == pytest.approx(1, abs=0.03) and not residual_doubts([right])
    shifted = diagnosis.residual(Patch(image[None]), np.roll(truth, 2, 1)[None], 0)
    assert "times the noise" in residual_doubts([shifted])[0]


def test_mtf_of_a_gaussian():
    mtf = mtf_curves(scenes.gaussian(1.5, 3))
    frequency = np.linspace(0, 0.5, len(mtf["x"]))
    for axis, sigma in (("y", 1.5), ("x", 3)):
        np.testing.assert_allclose(
            mtf[axis], np.exp(-2 * (np.pi * sigma * frequency) ** 2), atol=1e-3
        )


@pytest.mark.filterwarnings("ignore::tilerestore.errors.RestoreWarning")
def test_the_page_carries_the_verdict(tmp_path, preview):
    tifffile.imwrite(tmp_path / "in.tif", scenes.degrade(scenes.textured((200, 200)), TRUE))
    right = preview(tmp_path / "in.tif", "--psf", "gaussian:2", "--method", "wiener")
    assert right.layers[0]["doubts"] == right.warnings == []
    assert 0.7 < right.spots[0]["residuals"][0]["size"] < 1.1
    wrong = preview(tmp_path / "in.tif", "--psf", "gaussian:4", "--method", "wiener")
    assert "The PSF looks too wide" in wrong.layers[0]["doubts"][0]
