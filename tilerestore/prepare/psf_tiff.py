"""Writing PSFs as float32 with their voxel size: OME-TIFF if the name says so, else ImageJ's."""

import io
from typing import Any

import numpy as np

from tilerestore.errors import InputError
from tilerestore.psf.kernel import Floats
from tilerestore.psf.units import Voxel
from tilerestore.storage.locations import Location


def write_tiff(values: Floats, axes: str, voxel: Voxel, note: str, target: Location) -> None:
    import tifffile

    sizes = {axis: size for axis, size in zip("ZYX", voxel, strict=True) if size and axis in axes}
    metadata: dict[str, Any] = {"axes": axes}
    if ".ome." in target.name.lower():
        metadata |= {f"PhysicalSize{axis}": size for axis, size in sizes.items()}
        form: dict[str, Any] = {"ome": True}
        metadata["Description"] = note
    else:
        form = {"imagej": True}
        metadata["Info"] = note
        if "X" in sizes and "Y" in sizes:
            # TIFF holds a resolution as a ratio of 32-bit integers.
            unit, scale = ("um", 1.0) if sizes["X"] < 1e4 else ("m", 1e6)
            form["resolution"] = (scale / sizes["X"], scale / sizes["Y"])
            metadata |= {"unit": unit} | ({"spacing": sizes["Z"] / scale} if "Z" in sizes else {})
    buffer = io.BytesIO()
    pixels = values.astype(np.float32)
    tifffile.imwrite(buffer, pixels, photometric="minisblack", metadata=metadata, **form)
    try:
        target.write(buffer.getvalue())
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror or error}. Choose another folder."
        ) from error
