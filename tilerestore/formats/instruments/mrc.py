"""DeltaVision through mrc, and the MRC format that it derives from through mrcfile.

Both store the bottom row first. Rows are turned over, as Bio-Formats does, so that an output
lines up with its input in a viewer.
"""

import contextlib
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.windows import Window
from tilerestore.formats.common import optics
from tilerestore.formats.common.metadata import Channel, Objective
from tilerestore.formats.common.raw import RawArray
from tilerestore.formats.instruments.image import Contents, StoredImage, local_path, scales_of
from tilerestore.storage.locations import Location

_HEADER_BYTES = 1024
_IMOD_STAMP = 1146047817


def read_contents(location: Location, handles: contextlib.ExitStack) -> Contents:
    head, path = location.read(0, _HEADER_BYTES), local_path(location, handles)
    if head[96:98] in (b"\xa0\xc0", b"\xc0\xa0"):
        return Contents("DeltaVision", [("", partial(_deltavision, location, path))])
    return Contents("MRC", [("", partial(_mrc, location, path, head))])


def _deltavision(location: Location, path: Path) -> StoredImage:
    import mrc
    from mrc.lenses import D as LENSES

    with mrc.DVFile(path) as file:
        header, extra, dtype = file.hdr, file.ext_hdr, file.dtype
        sizes = {axis.lower(): max(n, 1) for axis, n in file.sizes.items()}
    channels = []
    for c in range(sizes["c"]):
        excitation = None
        if extra and header.n_ints == 8 and header.n_floats >= 14:  # as softWoRx writes it
            place = [c * (axis == "c") for axis in sizes][:3]
            section = int(np.ravel_multi_index(place, [*sizes.values()][:3]))
            excitation = extra.frame(section).exWavelen
        emission = getattr(header, f"wave{c + 1}", 0)
        channel = Channel(
            emission_nm=optics.positive(emission),
            excitation_nm=optics.positive(excitation),
            # softWoRx gives transmitted light a negative wavelength.
            modality="widefield" if emission > 0 else "brightfield" if emission else None,
        )
        channels.append(channel)
    lens = LENSES.get(header.lens_num, {})
    metadata = {
        "scales": scales_of({a: _decimal(getattr(header, f"d{a}")) for a in "zyx"}),
        "channels": tuple(channels),
        "objective": Objective(
            na=optics.positive(lens.get("lensNA")),
            immersion_index=optics.immersion_index(lens.get("immersion")),
            magnification=optics.positive(lens.get("magnification")),
        ),
    }
    return _image(location, _HEADER_BYTES + header.ext_hdr_len, sizes, dtype, metadata)


def _mrc(location: Location, path: Path, head: bytes) -> StoredImage:
    import mrcfile

    # It warns of the header fields that older programs leave empty.
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, header_only=True, permissive=True) as file,
    ):
        header = file.header
    dtype = mrcfile.utils.data_dtype_from_header(header)
    stamp, flags = np.frombuffer(head, header.nx.dtype, 2, 152)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype("u1")  # IMOD's bytes are unsigned unless it says otherwise
    shape = mrcfile.utils.data_shape_from_header(header)
    sizes = dict(zip("tzyx"[-len(shape) :], shape, strict=True))
    steps = {}
    for axis, number in zip("zyx", (header.maps, header.mapr, header.mapc), strict=True):
        name = {1: "x", 2: "y", 3: "z"}.get(int(number), axis)
        angstroms = _decimal(header.cella[name]) / max(int(header[f"m{name}"]), 1)
        steps[axis] = angstroms / 1e4
    metadata: dict[str, Any] = {"scales": scales_of(steps)}
    if header.ispg == 0 and "z" in sizes:  # a stack of 2-D images, such as a tilt series
        metadata["guessed"] = "z"
    return _image(location, _HEADER_BYTES + int(header.nsymbt), sizes, dtype, metadata)


def _decimal(single: Any) -> float:
    """The number that was meant, without the noise of single precision."""
    return float(str(np.float32(single)))


def _image(
    location: Location,
    offset: int,
    sizes: dict[str, int],
    dtype: np.dtype[Any],
    metadata: dict[str, Any],
) -> StoredImage:
    sizes = {axis: n for axis, n in sizes.items() if n != 1 or axis in "yx"}
    array = RawArray.packed(location, offset, tuple(sizes.values()), dtype)
    array.check_fits()

    def read(window: Window) -> Array:
        *outer, rows, columns = window
        flipped = slice(sizes["y"] - rows.stop, sizes["y"] - rows.start)
        return array.read((*outer, flipped, columns))[..., ::-1, :]

    return StoredImage(array.shape, list(sizes), dtype, read, (1,) * len(sizes), metadata)
