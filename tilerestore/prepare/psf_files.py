"""Load a PSF from a spec, a file or an array, and save one as a TIFF."""

import math
import os
import re
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tilerestore.calibration.raw_bead import clean_bead
from tilerestore.core.units import convert, shape_text
from tilerestore.core.windows import whole
from tilerestore.errors import InputError, collect_warnings, warn
from tilerestore.formats.common.cf import physical_scale
from tilerestore.formats.common.metadata import AXES, ImageInfo, Scale
from tilerestore.formats.registry import open_source
from tilerestore.prepare.grid_files import stored_lattice
from tilerestore.prepare.psf_tiff import write_tiff
from tilerestore.psf.depth import model_by_depth
from tilerestore.psf.field import PsfField, field_of
from tilerestore.psf.kernel import Floats, as_values, check_size, standardise
from tilerestore.psf.lattice import Lattice
from tilerestore.psf.models import MODELS, Psf
from tilerestore.psf.resample import resample
from tilerestore.psf.spec import Acquisition, model_name
from tilerestore.psf.units import Voxel, format_voxel
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate
from tilerestore.version import __version__

__all__ = ["Psf", "acquisition_of", "is_spec", "load_psf", "save_psf", "voxel_of"]

SAME_SIZE = 0.01
"""Voxel sizes within this relative difference count as equal."""
MAX_RATIO = 50
"""If voxel sizes differ by more than this factor, one is wrong: often a default such as 72 dpi."""


def load_psf(
    psf: str | os.PathLike[str] | ArrayLike | Psf,
    info: ImageInfo,
    channel: int,
    *,
    clean: bool = True,
) -> Psf:
    """One channel's PSF. Unless `clean` is false, a raw picture of a bead is cleaned."""
    if isinstance(psf, PsfField):
        return _field_for(info, psf.stack, psf.lattice, psf.voxel, psf.description)
    if isinstance(psf, Psf):
        name = psf.description
        values = _match_voxels(as_values(psf.kernel, name), psf.voxel, voxel_of(info), name)
        same = values.shape == psf.kernel.shape and np.array_equal(values, psf.kernel)
        return psf if same else Psf(standardise(values), f"resampled {name}")
    if isinstance(psf, str) and is_spec(psf):
        return model_by_depth(psf, acquisition_of(info, channel))
    if isinstance(psf, str | os.PathLike):
        return _from_file(locate(psf), info, channel, clean)
    values = as_values(psf, "array")
    kernel = standardise(_cleaned(values, "array") if clean else values)
    return Psf(kernel, f"array of {shape_text(values.shape)}")


def save_psf(psf: Psf, target: Location) -> None:
    note = f"PSF by tilerestore {__version__}: {psf.description}"
    write_tiff(psf.kernel, "ZYX"[-psf.kernel.ndim :], psf.voxel, note, target)


def voxel_of(info: ImageInfo) -> Voxel:
    scales = (physical_scale(info, axis) or Scale() for axis in "zyx")
    z, y, x = (convert(abs(scale.step), scale.unit, "micrometer") or None for scale in scales)
    return z, y, x


def acquisition_of(info: ImageInfo, channel: int) -> Acquisition:
    light, objective = info.channel(channel), info.objective
    return Acquisition(
        voxel=voxel_of(info),
        planes=info.shape[AXES.index("z")],
        na=objective.na,
        immersion_index=objective.immersion_index,
        sample_index=objective.sample_index,
        emission=light.emission_nm and light.emission_nm / 1000,
        excitation=light.excitation_nm and light.excitation_nm / 1000,
        pinhole=light.pinhole_um and light.pinhole_um / (objective.magnification or 1),
    )


def is_spec(text: str) -> bool:
    """Whether the text names a model, perhaps misspelt, rather than a path or a URL."""
    if ":" in text and os.path.isfile(text):
        return False
    looks_like_one = re.match(r"\s*[\w-]*\s*$|\s*[\w-]{2,}\s*(:(?!//)|[=(,]|\s\d+$)", text)
    return model_name(text) in MODELS or bool(looks_like_one and not os.path.exists(text))


def _from_file(location: Location, info: ImageInfo, channel: int, clean: bool) -> Psf:
    if location.path and not location.exists():
        raise InputError(
            f"The PSF file {location} does not exist. Check the path, or give a model such as "
            "gaussian:2."
        )
    if location.path and location.name.lower().endswith(".npy"):
        pixels, voxel = _read_npy(location.path), Acquisition().voxel
    elif field := _read_field(location, info):
        return field
    else:
        pixels, voxel = _read_image(location, info, channel)
    name = location.name
    values = as_values(pixels, name)
    if clean:
        values = _cleaned(values, name)
    return Psf(standardise(_match_voxels(values, voxel, voxel_of(info), name)), name)


def _read_npy(path: Path) -> NDArray[Any]:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"Cannot read the PSF file {path}: {error}. Save an array of numbers with numpy.save."
        ) from error


def _read_field(location: Location, image: ImageInfo) -> PsfField | None:
    name = location.name
    if not name.lower().endswith((".tif", ".tiff")):
        return None
    with collect_warnings(), closing(open_source(location)) as source:
        info = source.info
        check_size(info.shape, name)
        if not (lattice := stored_lattice(location)):
            return None
        frames = np.array(source.read(whole(info.shape)))[:, 0]
    if len(frames) != math.prod(lattice.shape) or (frames.shape[1] > 1) != (len(lattice.shape) > 2):
        raise InputError(
            f"The frames of {name} no longer match its {math.prod(lattice.shape)} nodes. Save the"
            " grid again."
        )
    kernels = [standardise(as_values(frame, name)) for frame in frames]
    return _field_for(image, kernels, lattice, voxel_of(info), name)


def _field_for(
    image: ImageInfo, kernels: Iterable[Floats], lattice: Lattice, voxel: Voxel, name: str
) -> PsfField:
    """A grid on the image's voxels. Its nodes keep their places in the sample."""
    ratios = _voxel_ratios(len(lattice.shape), voxel, voxel_of(image), name)
    if set(ratios) != {1.0}:
        kernels = (standardise(resample(k, ratios[-k.ndim :], name)) for k in kernels)
        lattice = lattice.on_pixels(ratios)
    return field_of(list(kernels), lattice, name)


def _read_image(location: Location, image: ImageInfo, channel: int) -> tuple[NDArray[Any], Voxel]:
    name = location.name
    # Hide warnings about axes: they are worked out below, and --axes is not for this file.
    with collect_warnings(), closing(open_source(location)) as source:
        info = source.info
        check_size(info.shape, name)
        pixels = np.array(source.read(whole(info.shape)))
    times, channels, planes = info.shape[:3]
    wanted = image.shape[AXES.index("c")]
    if channels == wanted > 1 and ("c" not in info.guessed or planes > 1):
        pixels = pixels[:, [channel]]
    elif channels > 1 and info.axes.endswith("c") and (pixels == pixels[:, :1]).all():
        pixels = pixels[:, :1]  # grey, saved as colour
    elif channels > 1 and (planes > 1 or times > 1 or image.shape[AXES.index("z")] == 1):
        raise InputError(
            f"The PSF {name} has {channels} channels and the image has {wanted}. "
            "Give a PSF with one channel, or with one for each of the image's."
        )
    # Many programs label the planes of a stack as channels or time points.
    order = dict.fromkeys(info.axes + AXES)
    stored = pixels.transpose([AXES.index(axis) for axis in order])
    lone = [i for i, axis in enumerate(order) if axis not in "yx" and stored.shape[i] == 1]
    return stored.squeeze(tuple(lone)), voxel_of(info)


def _match_voxels(values: Floats, own: Voxel, image: Voxel, name: str) -> Floats:
    ratios = _voxel_ratios(values.ndim, own, image, name)
    return values if set(ratios) == {1.0} else resample(values, ratios, name)


def _voxel_ratios(ndim: int, own: Voxel, image: Voxel, name: str) -> list[float]:
    """How many times larger the image's voxels are than the PSF's."""
    have, want = own[-ndim:], image[-ndim:]
    ratios = [new / old if new and old else 1.0 for old, new in zip(have, want, strict=True)]
    ratios = [ratio if abs(ratio - 1) > SAME_SIZE else 1.0 for ratio in ratios]
    if set(ratios) == {1.0}:
        return ratios
    sizes = f"The PSF {name} has voxels of {format_voxel(have)}, the image {format_voxel(want)}"
    if not all(1 / MAX_RATIO < ratio < MAX_RATIO for ratio in ratios):
        warn(f"{sizes}. One of them must be wrong, so the PSF is used pixel for pixel.")
        return [1.0] * ndim
    warn(f"{sizes}. The PSF was resampled to match.")
    return ratios


def _cleaned(values: Floats, name: str) -> Floats:
    values, steps, doubt = clean_bead(values)
    if steps:
        warn(f"The PSF {name} looks like a raw bead, and was cleaned: {'; '.join(steps)}.")
    if doubt:
        warn(f"The PSF {name} {doubt}.")
    return values
