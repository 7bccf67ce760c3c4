"""What users stored must open in every later release.

The files in `stored/` are never made anew. A new format version adds files beside them.
"""

import dataclasses
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from running import read

import tilerestore
from tilerestore.formats.common.metadata import ImageInfo, Scale
from tilerestore.formats.zarr.fingerprint import metadata_text
from tilerestore.methods import stored
from tilerestore.methods.identity import Identity
from tilerestore.methods.registry import METHODS
from tilerestore.methods.stored import STORED_NAMES
from tilerestore.prepare import saved_model
from tilerestore.psf import models

STORED = Path(__file__).parent / "stored/v1"
INPUT_DATE = 1_700_000_000
VARIANTS = sorted(STORED.parent.glob("v*/variants/*.json"))
CALLS = json.loads((STORED / "jobs/calls.json").read_text())


@pytest.fixture
def folder(tmp_path):
    copy = shutil.copytree(STORED, tmp_path / "v1")
    for file in copy.rglob("*"):
        os.utime(file, (INPUT_DATE, INPUT_DATE))  # Git keeps no dates.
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


@pytest.mark.parametrize("model", VARIANTS, ids=lambda model: model.stem)
def test_a_saved_variant_gives_the_pixels_that_it_gave(model):
    pixels, name = np.load(model.with_name("pixels.npz")), model.stem
    restored = tilerestore.restore(pixels[f"{name} input"], model=model)
    np.testing.assert_allclose(restored, pixels[name], atol=0.5)


def test_every_stored_class_has_a_fixture():
    text = "".join(file.read_text() for file in STORED.parent.rglob("*.json"))
    assert set(re.findall(r'"type": "([A-Z]\w+)"', text)) == STORED_NAMES.keys()


@pytest.mark.parametrize("name", CALLS)
def test_an_unfinished_job_resumes(folder, monkeypatch, name):
    monkeypatch.chdir(folder)
    report = tilerestore.restore_file(output=f"jobs/{name}.zarr", **CALLS[name])
    assert report.tiles_resumed == 2
    expected = np.load(STORED / "jobs/pixels.npz")[name]
    np.testing.assert_allclose(read(f"jobs/{name}.zarr"), expected, atol=1)


@pytest.fixture
def another_cpu(monkeypatch):
    """NumPy's exp differs in its last bit between CPUs with and without AVX-512."""
    exact = models.standardise

    def perturbed(values):
        kernel = exact(values)
        return np.where(kernel == kernel.max(), np.nextafter(kernel, 1), kernel)

    models._build.cache_clear()
    monkeypatch.setattr(models, "standardise", perturbed)
    yield
    models._build.cache_clear()


@pytest.mark.parametrize("name", ["feathered", "widefield"])
def test_an_unfinished_job_resumes_on_another_cpu(folder, monkeypatch, another_cpu, name):
    monkeypatch.chdir(folder)
    report = tilerestore.restore_file(output=f"jobs/{name}.zarr", **CALLS[name])
    assert report.tiles_resumed == 2


def test_a_batch_goes_on_on_another_cpu(folder, another_cpu):
    before = set(folder.glob("batch/*"))
    assert tilerestore.Pipeline.from_file(folder / "shared.toml").run() == []
    assert set(folder.glob("batch/*")) == before


def test_a_new_model_is_accepted_on_another_cpu(tmp_path, request):
    call = {"source": STORED / "input.ome.tif", "psf": "gaussian:1", "method": "wiener"}
    tilerestore.restore_file(output=tmp_path / "a.zarr", save_model=tmp_path / "m.json", **call)
    request.getfixturevalue("another_cpu")
    report = tilerestore.restore_file(output=tmp_path / "b.zarr", model=tmp_path / "m.json", **call)
    assert not report.warnings
    np.testing.assert_array_equal(read(tmp_path / "b.zarr"), read(tmp_path / "a.zarr"))


def test_an_old_job_with_an_unchanged_psf_resumes_under_overwrite(folder, monkeypatch):
    monkeypatch.chdir(folder)
    call = {"output": "jobs/staged.zarr", "overwrite": True, **CALLS["staged"]}
    report = tilerestore.restore_file(**call)
    assert report.tiles_resumed == 2
    assert not any("earlier release" in warning for warning in report.warnings)


def test_tiles_that_an_intensity_factor_rescaled_are_done_again(folder, monkeypatch):
    monkeypatch.chdir(folder)
    job = Path("jobs/feathered.zarr.partial/job.json")
    job.write_text(job.read_text().replace('"factor": 1.0', '"factor": 0.93'))
    report = tilerestore.restore_file(output="jobs/feathered.zarr", **CALLS["feathered"])
    assert report.tiles_resumed == 0
    expected = np.load(STORED / "jobs/pixels.npz")["feathered"]
    np.testing.assert_allclose(read("jobs/feathered.zarr"), expected, atol=1)


def test_a_batch_goes_on_with_its_shared_model(folder):
    models = set(folder.glob("batch/*.json"))
    pipeline = tilerestore.Pipeline.from_file(folder / "shared.toml")
    assert pipeline.run() == []
    shutil.rmtree(folder / "batch/input.zarr")
    assert len(pipeline.run()) == 1
    assert set(folder.glob("batch/*.json")) == models


@pytest.mark.parametrize("name", ["widefield", "raw-bead"])
def test_a_model_is_accepted_beside_the_psf_that_it_was_fitted_with(folder, monkeypatch, name):
    monkeypatch.chdir(folder)
    job = json.loads(Path(f"jobs/{name}.zarr.partial/job.json").read_text())
    Path("model.json").write_text(json.dumps(job["model"]))
    call = {"output": "out.zarr", "model": "model.json", **CALLS[name]}
    with pytest.raises(tilerestore.InputError, match="another"):
        tilerestore.restore_file(**call | {"psf": "gaussian:1"})
    with pytest.warns(tilerestore.RestoreWarning, match="earlier release"):
        tilerestore.restore_file(**call)
    restored = tilerestore.open("out.zarr")
    np.testing.assert_allclose(restored, np.load("jobs/pixels.npz")[name], atol=1)


def test_overwrite_starts_an_old_job_again_with_the_corrected_psf(folder, monkeypatch):
    monkeypatch.chdir(folder)
    call = {"output": "jobs/raw-bead.zarr", "overwrite": True, **CALLS["raw-bead"]}
    with pytest.warns(tilerestore.RestoreWarning, match="cleaned"):
        assert tilerestore.restore_file(**call).tiles_resumed == 0


def test_a_batch_keeps_the_model_that_it_fitted_with_a_raw_bead(folder):
    models = set(folder.glob("batch-bead/*.json"))
    with pytest.warns(tilerestore.RestoreWarning, match="earlier release"):
        assert len(tilerestore.Pipeline.from_file(folder / "shared-bead.toml").run()) == 1
    assert set(folder.glob("batch-bead/*.json")) == models


def test_a_new_field_does_not_change_the_digest_of_a_stored_model(monkeypatch):
    before = saved_model.digest_of(saved_model.read_model(STORED / "variants/blank.json"))
    grown = dataclasses.make_dataclass("Grown", [("new", int, 0)], bases=(Identity,), frozen=True)
    monkeypatch.setattr("tilerestore.methods.identity.Identity", grown)
    monkeypatch.setitem(stored.STORED_NAMES, "Identity", ("methods.identity:Identity", "ndim new"))
    model = saved_model.read_model(STORED / "variants/blank.json")
    assert model.restorers[0].new == 0 and saved_model.digest_of(model) == before


def test_the_text_behind_a_zarr_fingerprint_is_frozen():
    info = ImageInfo((1, 1, 1, 4, 5), np.dtype("uint8"), scales={"x": Scale(2.0)})
    assert metadata_text(info) == (
        "ImageInfo(shape=(1, 1, 1, 4, 5), dtype=dtype('uint8'), axes='yx', guessed='',"
        " scales={'x': Scale(step=2.0, origin=0.0, unit=None)}, channels=(),"
        " objective=Objective(na=None, immersion_index=None, sample_index=None,"
        " magnification=None), nodata=None, has_mask=False, georeference=None, name=None,"
        " samples=1, orientation=1, min_is_white=False, associated_alpha=False,"
        " significant_bits=None, tags={})"
    )
