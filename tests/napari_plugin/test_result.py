"""The button Restore, and the layer that it adds."""

import threading

import dask.array as da
import numpy as np
import pytest
import scenes
import tifffile
import xarray as xr
from running import WIENER

import tilerestore
from tilerestore.methods.registry import METHODS
from tilerestore.napari import levels
from tilerestore.napari.tiles import Tiles

RESTORED = "The view is restored."


def drawn(layer):
    return layer._data_view


def test_one_button_sharpens_and_keeps_the_look(viewer, widget, press, wait):
    truth = scenes.leaves((128, 128))
    blurred = scenes.degrade(truth, scenes.gaussian(2, 2)).astype("float32")
    look = {"scale": (0.2, 0.2), "translate": (5, 7), "gamma": 0.8, "colormap": "green"}
    source = viewer.add_image(blurred, name="cells", units="um", **look)
    widget.psf.value, widget.method.value = "estimated", "auto"
    assert "Error" not in press(widget.restore)
    result = viewer.layers["cells restored"]
    assert scenes.gain(truth, blurred, np.asarray(result.data)) > 1
    for name in (*look, "units", "contrast_limits", "contrast_limits_range"):
        assert np.all(getattr(result, name) == getattr(source, name))
    wait(lambda: np.array_equal(drawn(result), result.data))
    after = viewer.screenshot(flash=False)
    result.visible = False
    assert after[..., 1].any() and not after[..., 0].any()
    assert (after != viewer.screenshot(flash=False)).any()


def test_the_canvas_never_waits_and_others_never_get_the_input(
    viewer, widget, press, wait, pixels, monkeypatch
):
    gate, work = threading.Event(), Tiles._work
    monkeypatch.setattr(Tiles, "_work", lambda tiles: (gate.wait(), work(tiles)))
    viewer.add_image(pixels)
    press(widget.restore)
    result, expected = viewer.layers[-1], tilerestore.restore(pixels, dtype="uint16", **WIENER)
    wait(lambda: "still show the input" in widget.view_state.value)
    np.testing.assert_array_equal(drawn(result), pixels)
    np.testing.assert_array_equal(result.data, expected)
    gate.set()
    wait(lambda: widget.view_state.value == RESTORED and np.array_equal(drawn(result), expected))


def test_a_gigapixel_pyramid_is_read_only_where_it_is_looked_at(
    viewer, widget, press, wait, pixels
):
    read, side = set(), 2**15

    def chunk(block_id):
        read.add(block_id)
        return pixels[:512, :512]

    finest = da.map_blocks(chunk, chunks=((512,) * 64,) * 2, meta=pixels[:0, :0])
    coarse = [np.broadcast_to(np.uint16(step), (side // step,) * 2) for step in (4, 16, 64)]
    viewer.add_image([finest, *coarse], contrast_limits=(0, 2000))
    viewer.screenshot(flash=False)
    assert press(widget.restore).startswith("method: wiener, noise ")
    result = viewer.layers[-1]
    wait(lambda: "you see the input" in widget.view_state.value)
    assert [level.shape[0] for level in result.data] == [side >> i for i in range(6)]
    assert len(read) < 64**2 / 8

    read.clear()
    viewer.scene.camera.center, viewer.scene.camera.zoom = (20_500, 9000), 2
    viewer.screenshot(flash=False)
    wait(lambda: widget.view_state.value == RESTORED)
    assert result.data_level == 0
    assert read and all(abs(y - 40) < 8 and abs(x - 17) < 8 for y, x in read)  # tiles and halos
    (top, left), (bottom, right) = result.corner_pixels
    window = np.s_[top : bottom + 1, left : right + 1]
    wait(lambda: np.array_equal(drawn(result), result.data[0][window]))
    assert (drawn(result) != finest[window].compute()).mean() > 0.5


@pytest.mark.parametrize("pyramid", [False, True])
def test_rgb_levels(viewer, widget, press, pixels, monkeypatch, pyramid):
    monkeypatch.setattr(levels, "WHOLE_PLANE", 100)
    grey = (pixels[:201, :151] * (200 / pixels.max())).astype("uint8")
    rgb = np.stack([grey, grey // 2, 255 - grey], axis=-1)
    viewer.add_image([rgb, rgb[1::2, 1::2]] if pyramid else rgb, rgb=True)
    widget.fractions.value, dtype = pyramid, "float32" if pyramid else "uint8"
    assert "Error" not in press(widget.restore)
    result = viewer.layers[-1]
    expected = tilerestore.restore(rgb, axes="YXC", dtype=dtype, **WIENER)
    assert result.rgb and {level.dtype.name for level in result.data} == {dtype}
    np.testing.assert_array_equal(result.data[0], expected)
    halved = expected[:-1:2, :-1:2] if pyramid else expected[::2, ::2]
    np.testing.assert_array_equal(result.data[1], halved)
    assert result.data[2].shape == ((50, 38, 3) if pyramid else (51, 38, 3))


@pytest.mark.parametrize("named_by", ["field", "labels", "xarray"])
def test_a_stack_with_lengths_in_units(viewer, widget, press, wait, named_by):
    stack = scenes.degrade(scenes.textured((8, 24, 24)), scenes.gaussian(1, 1.5, 1.5))
    data = xr.DataArray(stack, dims=list("zyx")) if named_by == "xarray" else stack
    labels = {"axis_labels": list("ZYX")} if named_by == "labels" else {}
    viewer.add_image(data, scale=(300, 100, 100), units="nm", **labels)
    widget.axes.value = "ZYX" if named_by == "field" else ""
    widget.psf_model.value = "gaussian:0.3um,0.15um,0.15um"
    assert "Error" not in press(widget.restore)
    expected = tilerestore.restore(stack, "gaussian:1,1.5,1.5", method="wiener", axes="ZYX")
    viewer.dims.ndisplay = 3 if named_by == "field" else 2
    view = () if named_by == "field" else viewer.dims.current_step[0]
    wait(lambda: np.allclose(drawn(viewer.layers[-1]), expected[view], rtol=1e-4))


@pytest.mark.parametrize("kind", ["a file", "a layer"])
def test_a_given_psf_and_strength(viewer, widget, press, pixels, tmp_path, kind):
    kernel, field = np.triu(scenes.gaussian(1.5, 1.5)), pixels[:96, :96]
    np.save(tmp_path / "psf.npy", kernel)
    widget.image.value, widget.psf_layer.value = viewer.add_image(field), viewer.add_image(kernel)
    widget.psf.value, widget.psf_file.value = kind, tmp_path / "psf.npy"
    widget.strength.value = 0.5
    assert "Error" not in press(widget.restore)
    expected = tilerestore.restore(field, kernel, method="wiener", strength=0.5, dtype="uint16")
    np.testing.assert_array_equal(viewer.layers["field restored"].data, expected)


def test_the_file_says_what_the_reader_dropped(viewer, widget, press, pixels, tmp_path):
    field = pixels[:96, :96].copy()
    field[:30, :30] = 9
    tifffile.imwrite(tmp_path / "scene.tif", field, extratags=[(42113, "s", 0, "9")])
    viewer.open(tmp_path / "scene.tif")
    press(widget.restore)
    expected = tilerestore.restore(field, nodata=9, dtype="uint16", **WIENER)
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)


def test_layers_that_would_add_to_a_result_are_hidden(viewer, widget, press, pixels):
    viewer.add_image(pixels[:64, :64], name="red", blending="additive")
    viewer.add_image(pixels[:64, :64], name="blue", blending="additive")
    press(widget.restore)
    viewer.layers["red restored"].name = "kept"
    press(widget.restore)
    shown = [(layer.name, layer.visible) for layer in viewer.layers]
    assert shown == [("red", False), ("kept", False), ("red restored", True), ("blue", True)]


def test_warnings_and_errors_are_plain_text(viewer, widget, press, pixels, tmp_path):
    assert "no image layer" in press(widget.restore)
    viewer.add_image(pixels[:64, :64])
    widget.psf_model.value = "widefield:na=1.4,wavelength=520nm,dxy=100nm"
    for _ in range(2):
        assert press(widget.restore).startswith("Warning: ")
    widget.psf.value, widget.psf_file.value = "a file", tmp_path / "<b>&amp;<i>.tif"
    assert "<b>&amp;<i>.tif does not exist" in press(widget.restore)
    widget.psf.value = "a layer"
    assert "the image itself" in press(widget.restore)


def test_a_failed_tile_hides_the_layer(viewer, widget, press, wait, pixels, monkeypatch):
    def unplugged(*_):
        raise OSError("the disk is gone")

    monkeypatch.setattr(Tiles, "computed", unplugged)
    viewer.add_image(pixels[:64, :64])
    press(widget.restore)
    wait(lambda: "the disk is gone" in widget.messages.value)
    assert not viewer.layers[-1].visible


def test_every_method_is_offered(widget):
    assert widget.method.choices == tuple(METHODS)
