"""A TIFF of any dialect as a source."""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import NDArray

from tilerestore.core.windows import Shape, Window
from tilerestore.errors import InputError
from tilerestore.formats.base import FileSource, Source
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.common.ranges import fingerprint
from tilerestore.formats.tiff.image import TiffImage, load_image
from tilerestore.formats.tiff.ndtiff import first_file
from tilerestore.formats.tiff.reduced import reduced_image
from tilerestore.storage.locations import Location

OPEN_IMAGES = 4
"""How many parsed files a process keeps, so that a worker does not parse one for every task."""
_loading = threading.Lock()


def open_tiff(
    location: Location, *, series: int | str | None = None, axes: str | None = None
) -> FileSource:
    image = load_image(location, series, axes)
    if image.needs_gdal:
        from tilerestore.formats.geo.source import GdalSource

        source, known = GdalSource(location, axes), image.info
        scales = known.scales if source.info.georeference is None else source.info.scales
        source.info = replace(
            source.info, scales=scales, objective=known.objective, name=known.name
        )
        return source
    recipe = _Recipe(str(location), image.series, axes, fingerprint(image.files), location)
    return TiffSource(recipe, image.info, image)


def open_ndtiff(_: Location, *, folder: Location, **options: Any) -> FileSource:
    """For a user who names the acquisition's folder. `folder` is the one with the index."""
    return open_tiff(first_file(folder), **options)


@dataclass(frozen=True)
class _Recipe:
    name: str
    series: int
    axes: str | None
    fingerprint: str
    location: Location = field(compare=False)


@functools.lru_cache(OPEN_IMAGES)
def _load_again(recipe: _Recipe) -> TiffImage:
    image = load_image(recipe.location, recipe.series, recipe.axes)
    if fingerprint(image.files) != recipe.fingerprint:
        raise InputError(
            f"{recipe.name} has changed since it was opened. "
            "Wait until it is written, then start again."
        )
    return image


class TiffSource:
    """It keeps no file open: each read has a handle of its own, so threads never wait."""

    def __init__(self, recipe: _Recipe, info: ImageInfo, image: TiffImage | None = None) -> None:
        self._recipe, self.info, self._loaded = recipe, info, image

    def __reduce__(self) -> tuple[Callable[..., "TiffSource"], tuple[_Recipe, ImageInfo]]:
        return TiffSource, (self._recipe, self.info)

    @property
    def _image(self) -> TiffImage:
        if self._loaded is None:
            with _loading:
                self._loaded = _load_again(self._recipe)
        return self._loaded

    @property
    def block(self) -> Shape:
        return self._image.block

    @property
    def series(self) -> list[str]:
        return self._image.names

    def read(self, window: Window) -> NDArray[Any]:
        return self._image.read(window)

    def read_mask(self, window: Window) -> NDArray[Any] | None:
        return self._image.read_mask(window)

    def reduced(self, side: int) -> Source | None:
        """The coarsest stored level with a side this long. For previews: it does not pickle."""
        try:
            return reduced_image(self._image, self._recipe.location, side)
        except InputError:
            return None

    def fingerprint(self) -> str:
        return f"{fingerprint(self.files())}/{self._recipe.series}"

    def files(self) -> list[Location]:
        return list(self._image.files)

    def facts(self) -> dict[str, str]:
        return dict(self._image.facts)

    def close(self) -> None:
        """There is no handle to release."""
