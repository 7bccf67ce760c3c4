"""The text by which an unfinished job knows its zarr input's metadata. It is a stored format."""

import dataclasses
from typing import Any

from tilerestore.formats.common.metadata import Channel, Georeference, ImageInfo, Objective, Scale

# The classes and fields of format version 1. A field that was added since is left out.
_VERSION_1 = {
    Scale: "Scale step origin unit",
    Channel: "Channel name colour emission_nm excitation_nm pinhole_um interpretation scale offset"
    " unit tags",
    Objective: "Objective na immersion_index sample_index magnification",
    Georeference: "Georeference crs transform gcps rpcs",
    ImageInfo: "ImageInfo shape dtype axes guessed scales channels objective nodata has_mask"
    " georeference name samples orientation min_is_white associated_alpha significant_bits tags",
}


def metadata_text(value: Any) -> str:
    """What `repr` gave for an `ImageInfo` in version 1."""
    if dataclasses.is_dataclass(value):
        name, *fields = _VERSION_1[type(value)].split()
        listed = (f"{field}={metadata_text(getattr(value, field))}" for field in fields)
        return f"{name}({', '.join(listed)})"
    if type(value) is tuple:
        return f"({', '.join(map(metadata_text, value))}{',' * (len(value) == 1)})"
    if type(value) is dict:
        return "{" + ", ".join(f"{k!r}: {metadata_text(v)}" for k, v in value.items()) + "}"
    return repr(value)
