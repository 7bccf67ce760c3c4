"""The paragraph for a paper says what ran, and nothing else."""

import json
import re

import numpy as np
import pytest
import scenes
import tifffile

import tilerestore
from tilerestore.methods.registry import METHODS
from tilerestore.prepare import methods_text

pytestmark = pytest.mark.filterwarnings("ignore::tilerestore.RestoreWarning")


@pytest.fixture
def field(pixels):
    return pixels[:128, :128].copy()


@pytest.fixture
def run(tmp_path):
    def restore(image, psf="auto", metadata=None, **options):
        source, output = tmp_path / "in.ome.tif", tmp_path / "out.zarr"
        tifffile.imwrite(source, image, photometric="minisblack", metadata=metadata or {})
        return tilerestore.restore_file(source, output, psf, overwrite=True, **options)

    return restore


def test_every_method_has_words_and_a_reference():
    assert methods_text.METHODS.keys() == METHODS.keys() - {"auto"}
    for words in methods_text.METHODS.values():
        cited = [name for group in re.findall(r"\((.*?)\)", words) for name in group.split("; ")]
        assert cited and set(cited) <= methods_text.REFERENCES.keys()


def test_a_given_psf_and_method(run, field, tmp_path):
    options = {"method": "richardson-lucy", "iterations": 7, "background": 3, "dtype": "float32"}
    run(field, "gaussian:1.5", report=tmp_path / "report.json", **options)
    report = json.loads((tmp_path / "report.json").read_text())
    text = report["methods_text"]
    said = [f"tilerestore {tilerestore.__version__}", "given as Gaussian (sigma 1.5 px)."]
    said += ["with 7 iterations", "background = 3", "stored as float32", "in 2-D"]
    assert [words for words in said if words not in text] == []
    assert not re.search("estimated|automatically|hot|narrowed|saved", text)
    assert [line.split()[0] for line in report["references"]] == ["Brakhage", "Lucy", "Richardson"]


def test_an_estimated_psf_and_repairs(run, field, tmp_path):
    field[20::30, 20::30] = 30_000
    report = run(field, save_model=tmp_path / "fit.json", report=tmp_path / "report.html")
    text, width = report.methods_text, re.search(r"[\d.]+", report.psf)[0]
    assert re.search(rf"estimated from the image's spectrum \(Whittle 1953\): .* {width} px", text)
    assert "chosen automatically" in text and "Hot or dead pixels were replaced" in text
    assert json.dumps(text) in (tmp_path / "report.html").read_text("utf-8")
    assert "from a saved or shared fit" in run(field, model=tmp_path / "fit.json").methods_text


def test_a_narrowed_psf(run, field):
    report = run(field, "gaussian:4")
    width = re.search(r"[\d.]+", report.psf)[0]
    assert "given as Gaussian (sigma 4 px), then narrowed" in report.methods_text
    assert f"the PSF used was Gaussian (sigma {width} px)" in report.methods_text


def test_channels_are_named_only_where_they_differ(run, field):
    metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP", "blank"]}}
    psfs = ["gaussian:1", "gaussian:1.5", "delta"]
    text = run(np.stack([field, field, 0 * field]), psfs, metadata, method="wiener").methods_text
    assert re.search(r"In channel DAPI, [^.]*sigma 1 px.*In channel GFP, .*sigma 1.5 px", text)
    assert "In channel DAPI and channel GFP, the method was a Wiener filter" in text
    assert "In channel blank, the pixels were constant" in text


def test_a_psf_that_varies(run, pixels):
    kernels = [[scenes.gaussian(1, 1), scenes.gaussian(1.5, 1.5)]]
    grid = tilerestore.PSFGrid(kernels, y=[64], x=[0, 255])
    assert "varies across the image" in run(pixels[:128, :256], grid, method="wiener").methods_text


def test_a_pipelines_steps(field, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", field)
    tifffile.imwrite(tmp_path / "flat.tif", np.full_like(field, 900))
    (report,) = tilerestore.Pipeline(
        str(tmp_path / "a.tif"),
        str(tmp_path / "{stem}.zarr"),
        {"psf": "gaussian:1.5", "method": "wiener"},
        correct={"offset": 10, "flat": tmp_path / "flat.tif"},
        steps=[tilerestore.Step(np.abs)],
    ).run()
    order = r"offset of 10 was subtracted and .* flat field.*Wiener.*After .* function absolute"
    assert re.search(order, report.methods_text)


def test_a_dry_run_claims_nothing(run, field):
    assert "methods_text" not in run(field, "gaussian:1.5", method="wiener", dry_run=True)
