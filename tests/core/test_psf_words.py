import pytest

from tilerestore.core.psf_words import psf_in_words
from tilerestore.psf.models import MODELS


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("gaussian:2,size=17,17,quadrature=0", "Gaussian (sigma 2 px)"),
        ("gaussian:3,150nm,dxy=65nm", "Gaussian (sigma 3 px x 150 nm, pixel size 65 nm)"),
        ("motion:15,angle=30", "motion blur (length 15 px, angle 30 degrees)"),
        ("confocal:na=1.4,pinhole=1AU,size=3,9,9", "confocal (NA 1.4, pinhole 1 AU)"),
        ("gaussian.tif", "gaussian.tif"),
    ],
)
def test_a_spec_in_words(spec, words):
    assert psf_in_words(spec) == words


def test_every_model_has_words():
    assert [name for name in MODELS if psf_in_words(f"{name}:") == f"{name}:"] == []
