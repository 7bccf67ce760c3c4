"""The button Restore to file, and its command."""

import shlex
import subprocess
import threading
from dataclasses import replace

import numpy as np
import pytest
import scenes
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from running import COMMAND, WIENER, read

import tilerestore
from tilerestore.napari.inputs import Input, Snapshot
from tilerestore.napari.request import command
from tilerestore.napari.tasks import Task


def test_the_layer_the_file_and_the_command_agree(viewer, widget, press, pixels, tmp_path):
    source, output = tmp_path / "it's $HOME; <b>.tif", tmp_path / "-a `b`.ome.tif"
    stack = pixels[:240, :64].reshape(2, 2, 60, 64)
    tifffile.imwrite(source, stack, imagej=True, metadata={"axes": "ZCYX"})
    viewer.open(source)
    widget.output.value, widget.strength.value = output, 1.25
    press(widget.restore)
    assert "done: " in press(widget.to_file)
    written = tilerestore.open(output).transpose(*"zcyx").values
    np.testing.assert_array_equal(viewer.layers[-1].data, written)
    assert "exists" in press(widget.to_file)
    output.unlink()
    line = widget.command.value.replace("tilerestore", shlex.quote(COMMAND), 1)
    subprocess.run(line, shell=True, check=True, capture_output=True)
    np.testing.assert_array_equal(tilerestore.open(output).transpose(*"zcyx"), written)
    assert set(tmp_path.iterdir()) == {source, output}
    widget.overwrite.value = True
    assert "done: " in press(widget.to_file)


def test_cancel_and_resume_a_layer_with_no_file(
    viewer, widget, press, wait, pixels, tmp_path, monkeypatch
):
    frames = np.stack([pixels[i : i + 64, :64] for i in range(12)])
    viewer.add_image(frames, axis_labels=list("tyx"), scale=(1, 0.5, 0.5), units=("s", "um", "um"))
    widget.output.value = tmp_path / "out.zarr"
    gate, advance = threading.Event(), Task.advance

    def pausing(task, stage, done=0, total=0):
        advance(task, stage, done, total)
        if (stage, done) == ("restoring", 3):
            gate.wait()

    monkeypatch.setattr(Task, "advance", pausing)
    widget.to_file.native.click()
    wait(lambda: widget.progress.native.text() == "restoring: 3 of 12 tiles")
    widget.cancel.native.click()
    gate.set()
    wait(lambda: widget.to_file.enabled)
    assert widget.to_file.text == "Resume" and not (tmp_path / "out.zarr").exists()
    assert "tiles from an earlier run" in press(widget.to_file)
    expected = tilerestore.restore(frames, axes="TYX", dtype="uint16", **WIENER)
    np.testing.assert_array_equal(read(tmp_path / "out.zarr"), expected)
    assert float(tilerestore.open(tmp_path / "out.zarr").x[1]) == 0.5
    assert len(list(tmp_path.glob("layer-*"))) == 1


def test_an_edited_layer_is_not_taken_for_its_file(viewer, widget, press, pixels, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", pixels[:96, :96])
    (layer,) = viewer.open(tmp_path / "in.tif")
    kernel = scenes.gaussian(1.5, 1.5)
    widget.psf.value, widget.psf_layer.value = "a layer", viewer.add_image(kernel)
    widget.output.value, widget.overwrite.value = tmp_path / "out.tif", True
    for _ in range(2):
        layer.data[:4, :4] += 100
        assert "was copied" in press(widget.to_file)
        expected = tilerestore.restore(layer.data, kernel, method="wiener", dtype="uint16")
        np.testing.assert_array_equal(read(tmp_path / "out.tif"), expected)


@pytest.mark.parametrize(("nanometres", "is_file"), [(500, True), (400, False)])
def test_one_channel_of_a_file_with_a_scale(viewer, pixels, tmp_path, nanometres, is_file):
    channels = np.zeros((2, 200, 200), "uint16")
    channels[1, :50, :50] = pixels[:50, :50]
    metadata = {"axes": "CYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    tifffile.imwrite(path := tmp_path / "in.ome.tif", channels, metadata=metadata)
    layer = viewer.add_image(channels[1], scale=[nanometres] * 2, units="nm")
    source = Input.of(replace(Snapshot.of(layer), path=str(path)))
    assert source.array.c == 1 and source.array.x[1] == pytest.approx(nanometres / 1000)
    assert (source.file(tmp_path, lambda *_: None) == str(path)) == is_file


@pytest.mark.parametrize(
    ("name", "said"),
    [("", "Name the output"), ("no/out.tif", "no folder"), ("out.png", "does not say its format")],
)
def test_a_bad_output_leaves_nothing(
    viewer, widget, press, pixels, tmp_path, monkeypatch, name, said
):
    monkeypatch.chdir(tmp_path)
    viewer.add_image(pixels[:64, :64])
    widget.output.line_edit.value = name
    assert said in press(widget.to_file)
    assert not list(tmp_path.iterdir())


@given(st.text(), st.text())
def test_any_name_is_one_word(source, psf):
    line = command(source, "out.tif", {"psf": psf, "overwrite": True}, powershell=False)
    assert shlex.split(line)[2:] == [source, "out.tif", "--psf", psf, "--overwrite"]


def test_powershell_quotes():
    line = command(r"C:\it's $x’.tif", r"C:\out.tif", {"psf": "gaussian:1,2"}, powershell=True)
    assert line == r"tilerestore restore 'C:\it''s $x’’.tif' C:\out.tif --psf 'gaussian:1,2'"
