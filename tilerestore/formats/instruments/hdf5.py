"""HDF5, through h5py. Each numeric dataset of two or more axes is an image."""

import contextlib
import json
import re
from functools import partial
from typing import Any

import h5py
import numpy as np

from tilerestore.core.windows import Shape
from tilerestore.errors import InputError
from tilerestore.formats.common import cf
from tilerestore.formats.common.limits import missing_member
from tilerestore.formats.common.ranges import open_stream
from tilerestore.formats.instruments.image import Contents, StoredImage, scales_of
from tilerestore.storage.locations import Location

_LABELS = re.compile("label|mask|seg", re.IGNORECASE)
"""Datasets with such names are listed last, so that the default is an image of intensities."""


def read_contents(location: Location, handles: contextlib.ExitStack) -> Contents:
    where = location.path or handles.enter_context(open_stream(location))
    # Locks fail on many network file systems, and reading needs none.
    file = handles.enter_context(h5py.File(where, "r", locking=False))
    if "DataSet/ResolutionLevel 0" in file and "DataSetInfo/Image" in file:
        from tilerestore.formats.instruments.imaris import load_imaris

        return Contents("Imaris", [("", partial(load_imaris, file, location))])
    names = []

    def note(name: str, node: Any) -> None:
        is_numeric = isinstance(node, h5py.Dataset) and node.dtype.kind in "uif"
        if is_numeric and sum(n > 1 for n in node.shape or ()) >= 2:
            names.append(name)

    file.visititems(note)
    names.sort(key=lambda name: bool(_LABELS.search(name)))
    return Contents("HDF5", [(name, partial(_load, file, name, location)) for name in names])


def block_of(dataset: Any, location: Location) -> Shape:
    """The least that a read decodes. Refuses a dataset whose codec is not installed."""
    properties = dataset.id.get_create_plist()
    codecs = [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, codecs)):
        import hdf5plugin  # noqa: F401  (importing it registers LZ4, Blosc, zstd and others)
    if missing := [codec for codec in codecs if not h5py.h5z.filter_avail(codec)]:
        raise InputError(
            f"{location} is compressed with HDF5 filter {missing[0]}, which cannot be decoded. "
            "Save it again with gzip or no compression."
        )
    return dataset.chunks or (1,) * dataset.ndim


def _load(file: Any, name: str, location: Location) -> StoredImage:
    dataset = file[name]
    for part in dataset.virtual_sources() if dataset.is_virtual else ():
        # HDF5 would read the part of a missing file as zeros.
        if part.file_name != "." and not location.sibling(part.file_name).exists():
            raise missing_member(location, part.file_name)
    attributes = {key: _plain(dataset.attrs, key) for key in dataset.attrs}
    names: list[str | None] = [axis.label or None for axis in dataset.dims]
    if "axistags" in attributes:  # as ilastik writes them
        keys = [axis["key"] for axis in json.loads(attributes["axistags"])["axes"]]
        names = keys if len(keys) == dataset.ndim else names
    sizes = np.ravel(attributes.get("element_size_um", ())).tolist()  # as Fiji's plugin does
    if len(sizes) == dataset.ndim == 3 and not any(names):
        names = [*"zyx"]
    metadata = {
        "scales": scales_of(dict(zip("xyz", reversed(sizes), strict=False))),
        "nodata": cf.nodata_of(attributes, dataset.dtype),
    }
    block = block_of(dataset, location)
    return StoredImage(dataset.shape, names, dataset.dtype, dataset.__getitem__, block, metadata)


def _plain(attributes: Any, key: str) -> Any:
    try:
        return attributes[key]
    except (OSError, TypeError):  # a type that h5py cannot convert
        return None
