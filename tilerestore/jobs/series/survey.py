"""Opening each image once, before any work, to check it and to find those that are alike."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

from tilerestore.errors import InputError, collect_warnings
from tilerestore.formats.base import FileSource, OutputFormat
from tilerestore.formats.collection import Collection
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.options.settings import Settings, parse_region
from tilerestore.prepare.inputs import output_info, with_settings
from tilerestore.prepare.preparation import Preparation
from tilerestore.storage.locations import Location
from tilerestore.tiling.model import Model
from tilerestore.tiling.steps import Steps


@contextlib.contextmanager
def opened(collection: Collection, index: int, settings: Settings) -> Iterator[FileSource]:
    with contextlib.closing(collection.open(index)) as image:
        yield with_settings(image, settings)


@dataclass(frozen=True)
class Group:
    """Images that were taken in the same way, and so share a model."""

    members: list[int]
    prepared: Preparation


@dataclass
class Survey:
    groups: list[Group] = field(default_factory=list)
    outputs: dict[int, ImageInfo] = field(default_factory=dict)
    """What each usable image becomes."""
    inputs: dict[int, ImageInfo] = field(default_factory=dict)
    files: dict[Location, None] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)


def survey_of(
    collection: Collection,
    kind: OutputFormat,
    settings: Settings,
    steps: Steps,
    model: Model | None,
) -> Survey:
    survey, groups = Survey(), dict[str, Group]()
    acquisitions = collection.plate.acquisitions() if collection.plate else {}
    for index, name in enumerate(collection.names):
        try:
            # The image's own job gives these warnings again.
            with collect_warnings(), opened(collection, index, settings) as image:
                info = image.info
                survey.files |= dict.fromkeys(image.files())
                output = output_info(info, parse_region(settings.region, info), settings.dtype)
                kind.check(output, settings.compression, settings.zarr_version)
                for step in steps:
                    step.check(info)
            key = repr([acquisitions.get(name), _manner(info)])
            if key not in groups:
                groups[key] = Group([], Preparation.of(settings, info, steps, model))
        except InputError as error:
            survey.failures[index] = str(error)
            continue
        groups[key].members.append(index)
        survey.inputs[index], survey.outputs[index] = info, output
    survey.groups = list(groups.values())
    return survey


def _manner(info: ImageInfo) -> list[object]:
    """What decides an image's blur and noise, as far as its file tells."""
    channels = [
        (c.name, c.emission_nm, c.excitation_nm, c.pinhole_um, c.modality, c.is_alpha)
        for c in map(info.channel, range(info.shape[1]))
    ]
    is_stack = info.shape[2] > 1
    voxel = [(f"{s.step:.3g}", s.unit) for s in map(info.scale, "zyx" if is_stack else "yx")]
    unnamed = [(axis, info.shape["tczyx".index(axis)]) for axis in info.guessed if axis in "tz"]
    return [info.dtype, "z" in info.axes, is_stack, unnamed, voxel, channels, info.objective]
