"""Outputs that are one file: a job stores its tiles in a folder, from which they are exported."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from tilerestore.errors import InputError
from tilerestore.formats.base import Level
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.export.tiles import TileArray
from tilerestore.formats.zarr.pyramid import Pyramid
from tilerestore.storage.chunks import ChunkedArray
from tilerestore.storage.locations import Location


@dataclass(frozen=True)
class ExportedFormat:
    suffix: str
    module: str
    """Has `check`, `paging_of` and, if it ever makes the pyramid itself, `wants_overviews`."""
    function: str
    is_folder = False

    @property
    def exporter(self) -> Any:
        return import_module(f"{__package__}.{self.module}")

    def check(self, info: ImageInfo, compression: str | None, zarr_version: str | None) -> None:
        if zarr_version is not None:
            raise InputError(
                f"--zarr-version has no effect on a {self.suffix} output. "
                "Leave it out, or end the output's name in .zarr."
            )
        self.exporter.paging_of(info, compression)
        self.exporter.check(info)

    def stored_levels(self, info: ImageInfo, levels: int, overviews: bool) -> int:
        """An overview is the tasks' own 2 x 2 mean only as long as both sides are even."""
        if not self.makes_overviews(info):
            return levels
        even = min((side & -side).bit_length() for side in info.shape[3:])
        return min(levels, even) if overviews else 1

    def replaceable(self, location: Location) -> bool:
        return location.is_file()

    def sink(
        self,
        folder: Location,
        info: ImageInfo,
        levels: Sequence[Level],
        *,
        level_count: int,
        compression: str | None = None,
        zarr_version: str | None = None,
        may_add_axis: bool = True,
    ) -> "ExportSink":
        options: dict[str, Any] = {"compression": compression}
        if self.makes_overviews(info):
            options["overviews"] = level_count - len(levels)
        return ExportSink(folder, info, tuple(levels), format=self, options=options)

    def makes_overviews(self, info: ImageInfo) -> bool:
        return hasattr(self.exporter, "wants_overviews") and self.exporter.wants_overviews(info)


@dataclass(frozen=True, kw_only=True)
class ExportSink(Pyramid):
    format: ExportedFormat
    options: Mapping[str, Any]

    def _pixels(self, level: int) -> ChunkedArray:
        """Chunks are the file's own tiles, unless the export must decode them in any case.

        It must to interleave channels, which tasks write one by one, and to make overviews. JPEG
        waits too, since coarser levels are made from the chunks.
        """
        array = super()._pixels(level)
        paging = self.format.exporter.paging_of(self.info, self.options["compression"])
        feeds_overviews = level == len(self.levels) - 1 and self.options.get("overviews")
        is_final = paging.samples_per_tile == 1 and not feeds_overviews
        if is_final and paging.coding.name not in ("jpeg", "none"):
            return TileArray(**vars(array), coding=paging.coding)
        return array

    def finish(self, provenance: Mapping[str, Any]) -> Location:
        file = self.folder.sibling(self.folder.name + self.format.suffix)
        if file.path is not None:
            file.path.parent.mkdir(parents=True, exist_ok=True)
            file.path.unlink(missing_ok=True)
            self._export(file.path, provenance)
            return file
        with tempfile.TemporaryDirectory(prefix="tilerestore-") as scratch:
            self._export(Path(scratch, file.name), provenance)
            file.upload(Path(scratch, file.name))
        return file

    def _export(self, path: Path, provenance: Mapping[str, Any]) -> None:
        levels = [self.read_back(level) for level in range(len(self.levels))]
        export = getattr(self.format.exporter, self.format.function)
        export(levels, self.info, path, provenance, **self.options)


OME_TIFF = ExportedFormat(".ome.tif", "ome_tiff", "export_ome_tiff")
TIFF = ExportedFormat(".tif", "tiff", "export_tiff")
