"""One input file, one output, and the settings of the restoration."""

import math
from dataclasses import dataclass, field

from tilerestore.core.windows import shape_of
from tilerestore.formats.base import FileSource, OutputFormat
from tilerestore.formats.registry import output_format
from tilerestore.options.settings import Settings
from tilerestore.prepare import destinations
from tilerestore.prepare.preparation import Preparation
from tilerestore.prepare.request import explain_guesses
from tilerestore.runtime.memory import has_compiler
from tilerestore.storage.locations import Location
from tilerestore.tiling import pyramid, staging
from tilerestore.tiling.model import Model
from tilerestore.tiling.steps import Steps

SMALL_REGION = 1 / 16
"""A region under this share of a striped image is read directly, without a chunked copy."""


@dataclass(frozen=True)
class Job:
    image: FileSource
    origin: Location
    """Where the image was opened."""
    output: Location
    format: OutputFormat
    prepared: Preparation
    in_batch: bool = False
    """Whether a later run of a pipeline must be able to recognise the output."""
    is_collection: bool = False
    """Whether the output is a store for all the images of the file."""
    had_compiler: bool = field(default_factory=has_compiler)

    @classmethod
    def checked(
        cls,
        image: FileSource,
        origin: Location,
        output: Location,
        settings: Settings,
        steps: Steps,
        model: Model | None,
        kind: OutputFormat | None = None,
    ) -> "Job":
        """Validate the options and the paths. No pixel of the image is read."""
        kind = kind or output_format(output)
        inputs = [*image.files(), *destinations.named_inputs(settings), *steps.files()]
        destinations.check_destinations(output, settings, inputs)
        prepared = Preparation.of(settings, image.info, steps, model)
        kind.check(prepared.output, settings.compression, settings.zarr_version)
        explain_guesses(image.info, prepared.ndim)
        return cls(image, origin, output, kind, prepared)

    @property
    def settings(self) -> Settings:
        return self.prepared.settings

    @property
    def levels(self) -> int:
        return pyramid.level_count(self.prepared.output.shape, self.settings.levels)

    @property
    def needs_staging(self) -> bool:
        share = math.prod(shape_of(self.prepared.region)) / math.prod(self.image.info.shape)
        return staging.needs_staging(self.image, share <= SMALL_REGION)

    def check_replaceable(self) -> None:
        overwrite = self.settings.overwrite
        destinations.check_replaceable(self.output, self.format, overwrite, self.is_collection)
