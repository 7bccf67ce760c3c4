"""Putting a result in the viewer, and drawing its tiles as they arrive."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any

from napari.layers import Image
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

from tilerestore.napari.lazy_view import LazyView
from tilerestore.napari.tiles import Tiles

POLL_MS = 100
LOOK = (
    "affine", "attenuation", "axis_labels", "blending", "colormap", "contrast_limits", "depiction",
    "gamma", "interpolation2d", "interpolation3d", "iso_threshold", "opacity", "projection_mode",
    "rendering", "rgb", "rotate", "scale", "shear", "translate", "units",
)  # fmt: skip
ORIGIN = "tilerestore_input"
"""The key in a result's metadata for the `unique_id` of its input."""


def add_result(
    viewer: Any, source: Any, levels: list[Any], on_error: Callable[[Exception], object]
) -> Image:
    """Add a layer over its input, and over earlier results of it."""
    origin = str(source.unique_id)
    _redraw_as_tiles_arrive(viewer, levels[0].tiles, on_error)
    layer = Image(
        levels if len(levels) > 1 else levels[0],
        multiscale=len(levels) > 1,
        name=f"{source.name} restored",
        metadata={ORIGIN: origin},
        **{key: getattr(source, key) for key in LOOK},
    )
    layer.contrast_limits_range = source.contrast_limits_range
    under = [
        (place, other)
        for place, other in enumerate(viewer.layers)
        if origin in (str(other.unique_id), other.metadata.get(ORIGIN))
    ]
    if layer.opacity < 1 or layer.blending in ("additive", "minimum", "multiplicative"):
        for _, other in under:
            other.visible = False  # It would show through.
    viewer.layers.insert(under[-1][0] + 1 if under else len(viewer.layers), layer)
    return layer


def _redraw_as_tiles_arrive(
    viewer: Any, tiles: Tiles, on_error: Callable[[Exception], object]
) -> None:
    """A timer asks, so that no other thread touches Qt. It outlives the widget, not the tiles."""
    timer, reference = QTimer(QApplication.instance()), weakref.ref(tiles)

    def redraw() -> None:
        if (tiles := reference()) is None:
            timer.stop()
            timer.deleteLater()
        elif events := [tiles.events.get() for _ in range(tiles.events.qsize())]:
            error = next(filter(None, events), None)
            layers = [one for one in viewer.layers if one.visible and tiles_of(one) is tiles]
            if not layers:
                tiles.stop()
            for layer in layers:
                if error:
                    layer.visible = False  # It would show the input under the name of a result.
                else:
                    layer.refresh(extent=False)
            if error:
                on_error(error)

    timer.timeout.connect(redraw)
    timer.start(POLL_MS)


def tiles_of(layer: Any) -> Tiles | None:
    finest = layer.data[0] if getattr(layer, "multiscale", False) else layer.data
    return finest.tiles if isinstance(finest, LazyView) else None


def state_of(layers: Iterable[Any]) -> str:
    """Says whether what the canvas shows of the results is restored."""
    shown = [(layer, tiles) for layer in layers if layer.visible and (tiles := tiles_of(layer))]
    for layer, _ in shown:
        if layer.multiscale and not isinstance(layer.data[layer.data_level], LazyView):
            return "This far out you see the input. Zoom in, in 2-D, to see it restored."
    if waiting := sum(tiles.waiting for _, tiles in shown):
        return f"Restoring the view. Tiles that still show the input: {waiting}."
    return "The view is restored." if shown else ""
