"""A batch skips an output only if it is whole, and of this input with these settings."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from running import WIENER

from tilerestore import InputError, Pipeline, RestoreWarning, Step, restore_file
from tilerestore.jobs import finished


@pytest.fixture(autouse=True)
def plates(pixels, tmp_path, monkeypatch):
    """Two images of one name, size and date."""
    monkeypatch.chdir(tmp_path)
    for start, plate in enumerate(("plate1", "plate2")):
        os.mkdir(plate)
        tifffile.imwrite(f"{plate}/a.tif", pixels[64 * start :, :64][:64])
        os.utime(f"{plate}/a.tif", (1e9, 1e9))


def run(source="plate1/*.tif", output="out/{stem}.tif", steps=(), **options):
    return Pipeline(source, output, WIENER | options, steps=steps).run()


@pytest.mark.parametrize("suffix", ["tif", "ome.tif", "zarr"])
def test_another_input_is_noticed_and_a_copy_is_not(suffix):
    output = "out/{stem}." + suffix
    assert len(run(output=output)) == 1 and run(output=output) == []
    with pytest.raises(InputError, match="another input"):
        run("plate2/*.tif", output)
    shutil.copyfile("plate1/a.tif", "plate2/a.tif")
    assert run("plate2/*.tif", output) == []
    tifffile.imwrite("plate1/a.tif", np.ones((64, 64), "u2"))
    with pytest.raises(InputError, match="before it changed"):
        run(output=output)


def test_a_copy_too_large_to_compare_whole_is_skipped_with_a_warning(monkeypatch):
    monkeypatch.setattr(finished, "PIECE_BYTES", 16)
    zarr.create_array("a.zarr", data=tifffile.imread("plate1/a.tif"))
    for source, changed in (("plate1/a.tif", "plate1/a.tif"), ("a.zarr", "a.zarr/c/0/0")):
        run(source, "out/{name}")
        os.utime(changed, (2e9, 2e9))
        with pytest.warns(RestoreWarning, match="another date"):
            assert run(source, "out/{name}") == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"psf": "gaussian:1"}, "psf"),
        ({"strength": 2}, "strength"),
        ({"dtype": "float32"}, "dtype"),
        ({"region": "y=0:32"}, "region"),
        ({"steps": [Step(np.sqrt)]}, "steps"),
    ],
)
def test_other_settings_are_named_and_replace_nothing(change, words):
    run()
    before = Path("out/a.tif").read_bytes()
    with pytest.raises(InputError, match=f"made with another .*{words}"):
        run(**change)
    assert Path("out/a.tif").read_bytes() == before and run(workers=1) == []


def test_an_empty_cut_or_foreign_file_is_not_finished():
    run()
    whole = Path("out/a.tif").read_bytes()
    for content in (b"", whole[: len(whole) // 2], whole[:-99], Path("plate1/a.tif").read_bytes()):
        Path("out/a.tif").write_bytes(content)
        with pytest.raises(InputError, match="no whole output"):
            run()
    assert len(run(overwrite=True)) == 1


def test_an_output_made_by_hand_counts():
    restore_file("plate1/a.tif", "out/a.tif", **WIENER)
    assert run() == []


def test_each_batch_has_its_own_shared_model_and_keeps_it_when_moved(tmp_path):
    def share(plate):
        return Pipeline(f"{plate}/*.tif", "out/{parent}.tif", WIENER, share_model=True).run()

    assert share("plate1")[0].noise != share("plate2")[0].noise
    os.mkdir("moved")
    for name in ("plate1", "out"):
        shutil.move(name, "moved")
    os.chdir("moved")
    assert share("plate1") == [] and len(list(Path("out").glob("shared-model-*"))) == 2


@pytest.mark.usefixtures("links")
def test_a_batch_does_not_write_over_another_of_its_inputs():
    os.symlink("plate1", "link", target_is_directory=True)
    shutil.copy("plate2/a.tif", "plate1/a_sharp.tif")
    with pytest.raises(InputError, match="both an input and an output"):
        run(output="link/{stem}_sharp.tif", overwrite=True)
    assert Path("plate1/a_sharp.tif").read_bytes() == Path("plate2/a.tif").read_bytes()


@pytest.mark.parametrize("name", ["exp [1]", "d{x}"])
def test_brackets_and_braces_in_a_folders_name(name):
    os.rename("plate1", name)
    lines = ['input = "*.tif"', 'output = "out/{stem}.zarr"', "[restore]", 'psf = "gaussian:1"']
    lines += ['method = "wiener"', 'report = "out/{stem}.json"']
    Path(name, "p.toml").write_text("\n".join(lines))
    Pipeline.from_file(f"{name}/p.toml").run()
    run(f"{name}/*.tif", name + "/out/{stem}.tif")
    assert sorted(os.listdir(f"{name}/out")) == ["a.json", "a.tif", "a.zarr"]
