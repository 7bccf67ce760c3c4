"""A microscope's PSF at each depth of a stack, where the sample's index is not the immersion's."""

import re

import numpy as np

from tilerestore.errors import InputError, collect_warnings, warn
from tilerestore.psf.field import field_of, stacked
from tilerestore.psf.kernel import MAX_VALUES
from tilerestore.psf.lattice import Lattice
from tilerestore.psf.models import Psf, model_psf
from tilerestore.psf.spec import Acquisition
from tilerestore.psf.units import format_length, parse_length

_FOLLOWS = re.compile(r"(?<=[:,])\s*depth\s*=\s*(?:follow|([^,]+?)\.\.([^,]+?))\s*(?=,|$)", re.I)
INTERPOLATION = 0.05
"""Nodes are halved until the PSF between two differs from their mean by this share of its norm."""
MOST_NODES = 17


def model_by_depth(text: str, acquisition: Acquisition) -> Psf:
    """As `model_psf`, but `depth=follow` and `depth=FIRST..LAST` give a field of PSFs along z."""
    if not (found := _FOLLOWS.search(text)):
        return model_psf(text, acquisition)
    if (planes := acquisition.planes or 1) == 1:
        raise InputError(
            f"The PSF {text!r} follows the depth of a stack, and there is none. Give one depth, or"
            " an image whose z axis is named (--axes)."
        )

    def at(depth: str) -> Psf:
        with collect_warnings() as warnings:
            psf = model_psf(spec := text.replace(found[0], f"depth={depth}"), acquisition)
        doubts.update(dict.fromkeys(message.replace(spec, text) for message in warnings))
        return psf

    doubts: dict[str, None] = {}
    top = at(found[1] or "0um")
    first, last = 0.0, (planes - 1) * (top.voxel[0] or 0)
    if found[1]:
        first, last = (parse_length(end, "depth").value for end in found.groups())
    ends = f"depth={format_length(first)}..{format_length(last)}"
    name = re.sub(r"depth=[^,]*", ends, top.description)
    kernels = {0.0: top.kernel, 1.0: at(found[2] or f"{last:.6f}um").kernel}
    pending = [(0.0, 1.0)]
    while pending and len(kernels) < min(MOST_NODES, MAX_VALUES // top.kernel.size // 2):
        low, high = pending.pop(0)
        middle = (low + high) / 2
        kernel = kernels[middle] = at(f"{first + middle * (last - first):.6f}um").kernel
        before, own, after = stacked([kernels[low], kernel, kernels[high]], 3, name)
        if np.linalg.norm(own - (before + after) / 2) > INTERPOLATION * np.linalg.norm(own):
            pending += [(low, middle), (middle, high)]
    for message in doubts:
        warn(message)
    if np.array_equal(kernels[0], kernels[1]):
        return top
    shares = sorted(kernels)
    nodes = tuple(share * (planes - 1) for share in shares)
    lattice = Lattice((nodes, (0.0,), (0.0,)), (None,) * 3)
    return field_of([kernels[share] for share in shares], lattice, name, top.voxel)
