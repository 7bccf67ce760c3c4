"""The width of a blur that changes, as colours to lay over the overview."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tilerestore.calibration.blind import estimate_blur
from tilerestore.core.planes import Array
from tilerestore.core.units import window_text
from tilerestore.core.windows import Window, intersect, shape_of
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.prepare.channel import Examined
from tilerestore.prepare.grid_files import lattice_from, layout_of
from tilerestore.prepare.measured_grid import measure_grid
from tilerestore.prepare.psf_files import voxel_of
from tilerestore.prepare.regions import Regions
from tilerestore.prepare.request import AUTO, Request
from tilerestore.preview.pictures import png_url
from tilerestore.psf.field import PsfField, across
from tilerestore.psf.lattice import Lattice
from tilerestore.psf.units import format_length

SIDE = 256
COLOURS = [(50, 40, 140), (30, 120, 180), (40, 170, 130), (200, 200, 60), (255, 235, 160)]
"""From sharp to blurred. They rise in lightness, so the order shows without colour too."""
LEAST_SPAN = 0.2
"""Of the narrowest width. A blur that hardly changes does not get the whole scale."""
LISTED = 5


def blur_map(grid: Mapping[str, Any], area: Window, info: ImageInfo) -> dict[str, Any]:
    """`grid` is a model's `psf_grid`, as the report has it. A stack is mapped at its middle."""
    lattice, widths = lattice_from(grid), np.array(grid["fwhm"])
    deep = [[(area[2].start + area[2].stop - 1) / 2]] * (len(lattice.shape) - 2)
    flat = Lattice(lattice.nodes[-2:], lattice.periods[-2:])
    lateral = lattice.interpolate(across(widths), [*deep, *flat.nodes]) if deep else across(widths)
    lateral = lateral.reshape(flat.shape)
    low = float(lateral.min())
    high = max(float(lateral.max()), (1 + LEAST_SPAN) * low)
    places = [_centres(span, max(shape_of(area)[3:])) for span in area[3:]]
    z_step, _, step = voxel_of(info)
    return {
        "isUsed": "psfs" in grid,
        "picture": _coloured((flat.interpolate(lateral, places) - low) / (high - low)),
        "scale": _coloured(np.linspace(0, 1, SIDE)[None]),
        "ticks": [_width(value, step) for value in (low, (low + high) / 2, high)],
        "repeats": any(flat.periods),
        "widest": _widest(flat, lateral, area, info, step) if lateral.size > 1 else [],
        "depths": _by_depth(lattice, widths, step, z_step) if lattice.shape[:-2] > (1,) else [],
    }


def unfollowed_grid(examined: Examined) -> dict[str, Any] | None:
    """The widths that `--psf-grid auto` would find, if the blur changes."""
    regions = Regions(examined.planes, examined.sample, examined.flaws)
    request = Request(np.ones((1, 1)), AUTO, AUTO, {"psf_grid": AUTO})
    found = measure_grid(regions, request, estimate_blur(examined.sample), is_glance=True).psf
    if not isinstance(found, PsfField):
        return None
    return layout_of(found.lattice) | {"fwhm": found.widths.tolist()}


def _centres(span: slice, longest: int) -> Array:
    length = span.stop - span.start
    count = max(length * min(SIDE, longest) // longest, 1)
    return span.start + (np.arange(count) + 0.5) * length / count - 0.5


def _coloured(shares: Array) -> str:
    stops = np.linspace(0, 1, len(COLOURS))
    colours = [np.interp(shares, stops, channel) for channel in np.transpose(COLOURS)]
    return png_url(np.rint(np.dstack(colours)).astype(np.uint8))


def _width(pixels: float, step: float | None, unit: str = "px") -> str:
    return f"{pixels:.1f} {unit}" + (f" ({format_length(pixels * step, 3)})" if step else "")


def _widest(
    lattice: Lattice, widths: Array, area: Window, info: ImageInfo, step: float | None
) -> list[tuple[str, str]]:
    """The cells that are most blurred, as `--region` names them."""
    cells = lattice.cells(info.shape[3:])
    shown = area[3:] if not any(lattice.periods) else tuple(slice(0, n) for n in info.shape[3:])
    seen = [node for node, cell in cells.items() if all(shape_of(intersect(cell, shown)))]
    return [
        (window_text((*area[:3], *cells[node]), "yx"), _width(widths[node], step))
        for node in sorted(seen, key=lambda node: -widths[node])[:LISTED]
    ]


def _by_depth(
    lattice: Lattice, widths: Array, step: float | None, z_step: float | None
) -> list[tuple[str, str]]:
    means = zip(
        lattice.nodes[0], across(widths).mean((1, 2)), widths[..., 0].mean((1, 2)), strict=True
    )
    return [
        (f"z={z:.0f}", f"{_width(wide, step)} across, {_width(long, z_step, 'planes')} along z")
        for z, wide, long in means
    ]
