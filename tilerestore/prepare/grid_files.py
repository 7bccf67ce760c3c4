"""A grid of PSFs as a TIFF: a frame for each node, and the nodes' positions in the file's note."""

import html
import io
import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from tilerestore.errors import InputError
from tilerestore.options import values
from tilerestore.options.values import MOST_NODES
from tilerestore.prepare.psf_tiff import write_tiff
from tilerestore.psf.field import PsfField
from tilerestore.psf.lattice import Lattice
from tilerestore.storage.locations import Location
from tilerestore.version import __version__

FORMAT = "tilerestore-psf-grid"
VERSION = 1


def lattice_of(positions: Mapping[str, Any], period: Any, ndim: int) -> Lattice:
    """From a user's positions by axis."""
    try:
        across = (0, 0) if period is None else values.period(period)
    except ValueError as expected:
        raise InputError(f"The period is {period!r}. Give {expected}.") from None
    axes, periods = "zyx"[-ndim:], (None, *(step or None for step in across))[-ndim:]
    nodes = tuple(_nodes(positions.get(axis, [0]), axis) for axis in axes)
    if (count := math.prod(map(len, nodes))) > MOST_NODES:
        raise InputError(f"The grid has {count:,} nodes. Give at most {MOST_NODES:,}.")
    for axis, along, step in zip(axes, nodes, periods, strict=True):
        if step and not -step / 2 <= along[0] <= along[-1] <= 1.5 * step:
            raise InputError(
                f"The nodes along {axis} run from {along[0]:g} to {along[-1]:g}, far outside a"
                f" field of {step} pixels. With a period, give their positions in the first field."
            )
    return Lattice(nodes, periods)


def _nodes(positions: Any, axis: str) -> tuple[float, ...]:
    try:
        along = np.asarray(positions, float)
    except (TypeError, ValueError):
        along = np.empty(0)
    is_list = along.ndim == 1 and along.size and np.isfinite(along).all()
    if not is_list or (np.diff(along) <= 0).any():
        raise InputError(
            f"The positions along {axis} must be a list of rising numbers, in pixels, such as"
            " [0, 1024, 2047]."
        )
    return tuple(along.tolist())


def layout_of(lattice: Lattice) -> dict[str, Any]:
    """The nodes and the period, as files and reports give them."""
    nodes = dict(zip("zyx"[-len(lattice.nodes) :], map(list, lattice.nodes), strict=True))
    return nodes | {"period": list(lattice.periods[-2:]) if any(lattice.periods) else None}


def lattice_from(layout: Mapping[str, Any]) -> Lattice:
    return lattice_of(layout, layout["period"], 3 if "z" in layout else 2)


def with_period(lattice: Lattice, period: Any) -> Lattice:
    return lattice_from(layout_of(lattice) | {"period": period})


def save_field(field: PsfField, target: Location) -> None:
    layout = json.dumps({"format": FORMAT, "version": VERSION} | layout_of(field.lattice))
    note = f"{layout} PSF grid by tilerestore {__version__}: {field.description}"
    write_tiff(field.stack, "T" + "ZYX"[-field.kernel.ndim :], field.voxel, note, target)


def stored_lattice(location: Location) -> Lattice | None:
    """The nodes of a small TIFF, if it holds a grid."""
    import tifffile

    try:
        with tifffile.TiffFile(location.path or io.BytesIO(location.read())) as file:
            imagej, ome = file.imagej_metadata or {}, file.ome_metadata or ""
    except (OSError, tifffile.TiffFileError):
        return None
    note = str(imagej.get("Info") or html.unescape(ome))
    if not (found := re.search(rf'\{{"format": "{FORMAT}".*?\}}', note)):
        return None
    try:
        layout = json.loads(found[0])
        if layout["version"] > VERSION:
            raise InputError(f"{location} is from a newer tilerestore. Upgrade to use it.")
        return lattice_from(layout)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"The nodes in {location} are damaged. Save the grid again.") from error
