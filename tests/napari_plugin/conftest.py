"""One real viewer for all tests. `make test-napari` gives it a virtual screen."""

import gc
import importlib.util
import os
import sys
import time

import pytest

HAS_SCREEN = sys.platform != "linux" or "DISPLAY" in os.environ
# With nothing collected, pytest fails a run of this folder alone.
collect_ignore_glob = [] if HAS_SCREEN and importlib.util.find_spec("napari") else ["test_*.py"]
os.environ["NAPARI_CONFIG"] = ""  # Neither read nor write the user's preferences.


@pytest.fixture(scope="session")
def window():
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(800, 400)
    gc.freeze()  # napari collects garbage whenever a layer is removed.
    yield viewer
    gc.unfreeze()
    viewer.close()


@pytest.fixture
def viewer(window):
    yield window
    # napari frees textures in whichever OpenGL context is current, which can crash Mesa.
    window.window._qt_viewer.canvas.native.makeCurrent()
    window.layers.clear()
    window.dims.ndisplay = 2


@pytest.fixture
def widget(viewer):
    dock, widget = viewer.window.add_plugin_dock_widget("tilerestore")
    widget.psf.value, widget.method.value = "a model", "wiener"
    yield widget
    viewer.window.remove_dock_widget(dock)


@pytest.fixture
def wait():
    from qtpy.QtWidgets import QApplication

    def wait(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            QApplication.processEvents()
            time.sleep(0.005)

    return wait


@pytest.fixture
def press(widget, wait):
    """Click a button, wait for its work, and return what the widget says."""

    def press(button):
        button.native.click()
        wait(lambda: widget.restore.enabled)
        return widget.messages.value

    return press
