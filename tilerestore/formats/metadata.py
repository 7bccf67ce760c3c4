"""All that is known of an image but its pixels, in the one form that every format maps to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tilerestore.windows import Shape

AXES = "tczyx"


@dataclass(frozen=True)
class Scale:
    """Pixel `i` of an axis has its centre at `origin + i * step`."""

    step: float = 1.0
    origin: float = 0.0
    unit: str | None = None
    """As OME-Zarr spells it: micrometer, second."""


@dataclass(frozen=True)
class Channel:
    name: str | None = None
    colour: str | None = None
    """RRGGBB."""
    emission_nm: float | None = None
    excitation_nm: float | None = None
    pinhole_um: float | None = None
    interpretation: str | None = None
    """GDAL's colour interpretation: red, gray, alpha."""
    scale: float = 1.0
    offset: float = 0.0

    @property
    def is_alpha(self) -> bool:
        return self.interpretation == "alpha"


@dataclass(frozen=True)
class Objective:
    na: float | None = None
    immersion_index: float | None = None
    sample_index: float | None = None
    magnification: float | None = None


@dataclass(frozen=True)
class Georeference:
    crs: str | None = None
    """WKT, of the transform or else of the GCPs."""
    transform: tuple[float, ...] | None = None
    """(a, b, c, d, e, f): a pixel's corner is at x = a col + b row + c, y = d col + e row + f."""
    gcps: tuple[tuple[float, ...], ...] = ()
    """(row, col, x, y, z) each."""
    rpcs: Mapping[str, Any] | None = None
    """As `rasterio.rpc.RPC.to_dict` gives them."""


@dataclass(frozen=True)
class ImageInfo:
    shape: Shape
    """Always five long, in the order of `AXES`, with 1 for an axis that the image lacks."""
    dtype: np.dtype[Any]
    """In native byte order."""
    axes: str = "yx"
    """The axes that the image has, in the order in which they are stored."""
    guessed: str = ""
    """Those of `axes` that the file does not name."""
    scales: Mapping[str, Scale] = field(default_factory=dict)
    channels: tuple[Channel, ...] = ()
    """One per channel, or none if nothing is known."""
    objective: Objective = Objective()
    nodata: float | None = None
    has_mask: bool = False
    """Whether there is a stored mask, besides `nodata`, NaN and alpha."""
    georeference: Georeference | None = None

    def channel(self, index: int) -> Channel:
        return self.channels[index] if self.channels else Channel()
