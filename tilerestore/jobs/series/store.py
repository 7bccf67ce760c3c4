"""One zarr store for all the images. Like any output, it appears only when it is whole."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

from tilerestore.errors import InputError, collect_warnings
from tilerestore.formats.collection import Collection
from tilerestore.formats.common import records
from tilerestore.formats.export.ome_xml import series_xml
from tilerestore.formats.zarr import plates
from tilerestore.jobs import finished, identity, resuming
from tilerestore.jobs.job import Job
from tilerestore.jobs.series.survey import Survey, opened
from tilerestore.jobs.workspace import Workspace
from tilerestore.storage.documents import attributes_of
from tilerestore.storage.locations import flush

VERSION = 1
_NAME = "the input's name"


@dataclass(frozen=True)
class Store:
    job: Job
    """That of the first image, with the whole store as its output."""
    collection: Collection
    survey: Survey

    @property
    def paths(self) -> list[str]:
        names = self.collection.names
        return list(names) if self.collection.plate else list(map(str, range(len(names))))

    @property
    def identity(self) -> dict[str, str]:
        """Each image's own record tells whether its pixels have changed."""
        first = identity.identity_of(self.job)
        listing = hashlib.sha256(json.dumps(self.collection.names).encode()).hexdigest()
        region = sorted((self.job.settings.region or {}).items())
        return first | {"the input": listing, "--region": str(region)}

    @contextlib.contextmanager
    def building(self) -> Iterator[Workspace]:
        """Yields the workspace to put the images in, and publishes it if the block succeeds."""
        made = self.identity
        with resuming.workspace_for(self.job, made) as workspace:
            if "report" in workspace.job:  # A kill came while the whole store was being published.
                workspace.publish()
                yield workspace
                return
            yield workspace
            self._describe(workspace, made)
            if not workspace.job["in_place"]:  # Something may have appeared there in the meantime.
                self.job.check_replaceable()
            workspace.save(result=workspace.image.name, report={"tiles": 0})
            workspace.publish()

    def _describe(self, workspace: Workspace, made: dict[str, str]) -> None:
        workspace.still_ours()
        root, version = workspace.image, self.job.settings.zarr_version or "0.5"
        kept = {key: value for key, value in made.items() if key != _NAME}
        own = {records.ATTRIBUTE: {"version": VERSION, "images": self.paths, "settings": kept}}
        if self.collection.plate:
            plates.write_plate(root, self.collection.plate, version, own)
        else:
            xml = series_xml(list(self.survey.outputs.values()))
            plates.write_series(root, self.paths, xml, version, own)
        if root.path:  # Each image was flushed by its own job.
            for folder in (*plates.folders_above(self.paths), "OME"):
                for name in (root / folder).children():
                    if (root / folder / name).is_file():
                        flush(root / folder / name)

    def check_finished(self) -> None:
        """Raise unless the published store was made from these images with these settings."""
        job = self.job
        made = attributes_of(job.output).get(records.ATTRIBUTE, {}).get("settings")
        if made is None:
            raise InputError(f"{job.output} is no whole output of --series all. {finished.REMEDY}")
        if changed := [key for key in identity.differences(self.identity, made) if key != _NAME]:
            raise InputError(f"{job.output} differs in {', '.join(changed)}. {finished.REMEDY}")
        for index, path in enumerate(self.paths):
            with collect_warnings(), opened(self.collection, index, job.settings) as image:
                finished.check_input(replace(job, image=image, output=job.output / path))
