import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import scenes
import tifffile
from running import WIENER, cli, read
from scipy import ndimage

from tilerestore import InputError, Pipeline, Step, restore

READY = Path(__file__).parents[2] / "pipelines"
FLOAT = WIENER | {"dtype": "float32"}
TOML = """input = "raw/*.tif"  # µm
output = "out/{stem}.zarr"

[restore]
psf = "gaussian:1.5"
method = "wiener"
"""


@pytest.fixture
def raw(pixels, tmp_path):
    folder = tmp_path / "run [1]" / "raw"
    folder.mkdir(parents=True)
    for name, start in (("a", 0), ("b", 200)):
        tifffile.imwrite(folder / f"{name}.tif", pixels[start : start + 150, :140])
    (folder.parent / "p.toml").write_text(TOML, "utf-8")
    return folder


def test_a_batch_goes_past_a_bad_file_and_skips_what_is_finished(raw):
    (raw / "aa.tif").write_bytes(b"no image")
    first = cli("run", raw.parent / "p.toml")
    assert first.returncode == 2 and "2 restored" in first.stderr and "aa.tif" in first.stderr
    shutil.copy(raw / "a.tif", raw / "aa.tif")
    second = cli("run", raw.parent / "p.toml")
    assert second.returncode == 0 and "1 restored, 2 skipped" in second.stderr
    assert sorted(os.listdir(raw.parent / "out")) == ["a.zarr", "aa.zarr", "b.zarr"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_saved_on_windows(raw, encoding):
    expected = Pipeline.from_file(raw.parent / "p.toml")
    text = TOML.replace("\n", "\r\n").replace('"raw/*.tif"', "'raw\\*.tif'")
    (raw.parent / "p.toml").write_bytes(text.encode(encoding))
    assert Pipeline.from_file(raw.parent / "p.toml") == expected


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("method", "methd", "'methd'.*'method'"),
        ("[restore]", "[restor]", "'restor'.*'restore'"),
        ("[restore]", "[correct]\ndrak = 'a'\n[restore]", "'drak'.*'dark'"),
        ("[restore]", "", r"belongs under \[restore\]"),
        ("{stem}", "{stme}", "'stme'.*'stem'"),
        ("{stem}", "one", "both be written"),
        ("out/{stem}.zarr", "raw/{stem}.tif", "both an input and an output"),
        ("*.tif", "*.tiff", "No file matches"),
        ("[restore]", "[restore", "line 4"),
        ("[restore]", "[[steps]]\nfunction = 'no.py:f'\n[restore]", "Cannot load"),
    ],
)
def test_a_mistake_is_named_before_any_work(raw, old, new, words):
    (raw.parent / "p.toml").write_text(TOML.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=words):
        Pipeline.from_file(raw.parent / "p.toml").run()
    assert not (raw.parent / "out").exists()


def test_outputs_beside_their_inputs_are_not_taken_for_inputs(raw, monkeypatch):
    monkeypatch.chdir(raw)
    pipeline = Pipeline("*.tif", "{stem}-sharp.ome.tif", WIENER)
    assert [len(pipeline.run()), len(pipeline.run())] == [2, 0]


def test_corrections_and_steps_equal_the_same_done_on_the_whole_array(pixels, tmp_path):
    rng = np.random.default_rng(0)
    dark = rng.uniform(90, 110, pixels.shape).astype("f4")
    gain = np.linspace(0.5, 1.5, pixels.shape[1]) * np.ones(pixels.shape)
    frames = {"dark": dark, "flat": 5 + dark + 2000 * gain, "raw": 5 + dark + pixels * gain}
    for name, frame in frames.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", frame.astype("f4"))
    correct = {"dark": tmp_path / "dark.tif", "flat": tmp_path / "flat.tif", "offset": 5}
    steps = [
        Step(lambda a: ndimage.uniform_filter(a, 5), halo=2),
        Step(lambda a: 2 * a, when="before"),
    ]
    Pipeline(
        tmp_path / "*.tif",
        tmp_path / "{stem}.zarr",
        FLOAT | {"tile": 256},
        correct=correct,
        steps=steps,
    ).run()
    expected = ndimage.uniform_filter(restore(2.0 * pixels, **WIENER), 5)
    np.testing.assert_allclose(read(tmp_path / "raw.zarr"), expected, atol=0.5)
    assert not (tmp_path / "flat.zarr").exists()


def test_a_step_from_a_file_takes_arguments(raw):
    (raw.parent / "steps.py").write_text(
        "def add(pixels, amount):\n    return 0 * pixels + amount\n"
    )
    step = "[[steps]]\nfunction = 'steps.py:add'\narguments = { amount = 7 }\n"
    (raw.parent / "p.toml").write_text(TOML + step, "utf-8")
    Pipeline.from_file(raw.parent / "p.toml").run()
    assert (read(raw.parent / "out/a.zarr") == 7).all()


def test_a_step_with_other_constants_does_not_resume_old_tiles(mosaic, tmp_path):
    def pipeline(factor):
        def fail_at_the_edge(pixels):
            return factor * pixels if pixels.shape == (256, 256) else None

        options = WIENER | {"tile": 256}
        return Pipeline(mosaic, tmp_path / "out.zarr", options, steps=[Step(fail_at_the_edge)])

    for factor, words in (
        (1, "returned object"),
        (1, "returned object"),
        (2, "differs in .*steps"),
    ):
        with pytest.raises(InputError, match=words):
            pipeline(factor).run(workers=2)


def test_channels_get_their_own_psf_by_name_or_index(pixels, tmp_path):
    stack = np.stack([pixels[:100, :100]] * 3)
    metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP", "Cy5"]}}
    tifffile.imwrite(tmp_path / "in.ome.tif", stack, photometric="minisblack", metadata=metadata)
    channels = {"GFP": {"psf": "gaussian:1"}, "2": {"psf": "delta", "method": "pseudoinverse"}}
    Pipeline(tmp_path / "*.tif", tmp_path / "{stem}.zarr", FLOAT, channels=channels).run()
    expected = [restore(stack[0], psf, method="wiener") for psf in ("gaussian:1.5", "gaussian:1")]
    np.testing.assert_array_equal(read(tmp_path / "in.zarr"), [*expected, stack[2]])
    with pytest.raises(InputError, match="Did you mean 'DAPI'"):
        Pipeline(tmp_path / "*.tif", tmp_path / "x.zarr", FLOAT, channels={"Dapi1": {}}).run()


def test_a_shared_model_holds_for_images_added_later(raw, pixels, monkeypatch):
    monkeypatch.chdir(raw)
    pipeline = Pipeline("*.tif", "out/{stem}.zarr", WIENER, share_model=True)
    reports = pipeline.run()
    tifffile.imwrite("c.tif", 9 * pixels[:150, :140])
    reports += pipeline.run()
    assert len(reports) == 3 and all(report.models == reports[0].models for report in reports)


def run_ready(name, tmp_path):
    shutil.copy(READY / name, tmp_path)
    (report,) = Pipeline.from_file(tmp_path / name).run()
    return report


def test_the_ready_widefield_pipeline(tmp_path):
    volume = scenes.degrade(100 + scenes.spots((6, 24, 24)), scenes.gaussian(1.5, 1, 1)).astype(
        "u2"
    )
    metadata = {"axes": "CZYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    metadata |= {"PhysicalSizeX": 0.13, "PhysicalSizeY": 0.13, "PhysicalSizeZ": 0.4}
    (tmp_path / "raw").mkdir()
    tifffile.imwrite(tmp_path / "raw/cell.ome.tif", np.stack([volume] * 2), metadata=metadata)
    report = run_ready("widefield.toml", tmp_path)
    assert report.psf[0] != report.psf[1]
    assert read(tmp_path / "restored/cell.ome.tif").shape == (2, 6, 24, 24)


def test_the_ready_slide_pipeline(pixels, tmp_path):
    (tmp_path / "slides").mkdir()
    rgb = np.stack([pixels[:128, :128] // 4] * 3, axis=-1).astype("u1")
    description = "Aperio Image Library\n128x128 JPEG/RGB Q=90|AppMag = 20|MPP = 0.5"
    tifffile.imwrite(
        tmp_path / "slides/s.svs",
        rgb,
        tile=(64, 64),
        compression="jpeg",
        description=description,
        metadata=None,
    )
    run_ready("slide.toml", tmp_path)
    assert read(tmp_path / "restored/s.ome.tif").shape == rgb.shape


def test_the_ready_satellite_pipeline(pixels, tmp_path):
    (tmp_path / "scenes").mkdir()
    place = {
        "crs": "EPSG:32615",
        "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6),
        "nodata": 0,
    }
    with rasterio.open(
        tmp_path / "scenes/a.tif", "w", "GTiff", 128, 128, 1, dtype="uint16", **place
    ) as file:
        file.write(pixels[:128, :128], 1)
    run_ready("satellite.toml", tmp_path)
    with rasterio.open(tmp_path / "restored/a.tif") as file:
        assert file.transform == place["transform"]
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
