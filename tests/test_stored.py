"""What users stored with format version 1 must open in every later release.

The files in `stored/` are never made anew. A new format version adds files beside them.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from running import read

import tilerestore
from tilerestore.methods import METHODS

STORED = Path(__file__).parent / "stored/v1"
INPUT_DATE = 1_700_000_000


@pytest.fixture
def folder(tmp_path):
    copy = shutil.copytree(STORED, tmp_path / "v1")
    os.utime(copy / "input.ome.tif", (INPUT_DATE, INPUT_DATE))  # Git keeps no dates.
    return copy


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_model_gives_the_pixels_that_it_gave(method):
    restored = tilerestore.restore(
        read(STORED / "input.ome.tif"), model=STORED / f"models/{method}.json"
    )
    np.testing.assert_allclose(restored, np.load(STORED / "results.npz")[method], atol=1)


def test_an_unfinished_pipeline_job_resumes(folder):
    (report,) = tilerestore.Pipeline.from_file(folder / "pipeline.toml").run()
    assert (report.tiles, report.tiles_resumed) == (4, 2)
    np.testing.assert_allclose(
        read(folder / "unfinished.zarr"), read(folder / "output.zarr"), atol=1
    )


@pytest.mark.parametrize("name", ["output.zarr", "output.ome.tif"])
def test_an_output_opens_with_its_metadata(name):
    image = tilerestore.open(STORED / name)
    np.testing.assert_allclose(image, np.load(STORED / "results.npz")["wiener"], atol=1)
    assert float(image.x[1] - image.x[0]) == pytest.approx(0.25)
    assert '"emission_nm": 510' in image.attrs["tilerestore"]
