"""The user's options, parsed and checked."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from tilerestore.core.progress import ProgressCallback
from tilerestore.core.windows import Window
from tilerestore.errors import InputError, unknown, warn
from tilerestore.methods.registry import METHODS, options_of
from tilerestore.options.table import COMMON_OPTIONS, OPTIONS, RECIPE_OPTIONS, flag, parse
from tilerestore.options.values import PerChannel

if TYPE_CHECKING:
    from tilerestore.formats.common.metadata import ImageInfo

ALL_SERIES = "all"
SERIES_PLACEHOLDER = "{series}"


@dataclass(frozen=True)
class Recipe:
    """How one channel is to be restored."""

    psf: Any
    method: str
    options: Mapping[str, Any]

    @property
    def is_blind(self) -> bool:
        """Whether the PSF is to be estimated from the image."""
        return self.psf is None or (
            isinstance(self.psf, str) and self.psf.strip().lower() == "auto"
        )

    @classmethod
    def of(cls, parsed: Mapping[str, Any]) -> "Recipe":
        method = parsed.get("method", "auto")
        options = {
            name: value
            for name, value in parsed.items()
            if name not in ("psf", "method") and value is not False
            if value != "auto" or name == "psf_grid"  # Elsewhere auto is the default.
        }
        for name in options:
            if name not in (*COMMON_OPTIONS, *options_of(method)):
                users = ", ".join(other for other in METHODS if name in options_of(other))
                raise InputError(
                    f"The method {method} has no use for {flag(name)}. Leave it out, or choose a"
                    f" --method that takes it: {users}."
                )
        return cls(parsed.get("psf"), method, options)


@dataclass(frozen=True)
class Settings:
    """The user's options, parsed. The table of options says what each field means."""

    restoration: Mapping[str, Any] = field(default_factory=dict)
    channels: Mapping[int | str, Mapping[str, Any]] = field(default_factory=dict)
    """Each channel's overrides of `restoration`, by channel name or index."""
    region: Mapping[str, tuple[int | None, int | None]] | None = None
    axes: str | None = None
    series: int | str | None = None
    nodata: float | None = None
    model: str | None = None
    dtype: str | None = None
    levels: int | None = None
    compression: str | None = None
    zarr_version: str | None = None
    report: str | None = None
    save_model: str | None = None
    overwrite: bool = False
    workers: int | None = None
    memory: int | None = None
    tile: tuple[int, ...] | None = None
    blend: str | None = None
    scheduler: str | None = None
    dry_run: bool = False
    quiet: bool = True
    progress: ProgressCallback | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any], allowed: Collection[str] = OPTIONS) -> "Settings":
        given = dict(given)
        channels = given.pop("channels", None) or {}
        if not isinstance(channels, Mapping) or not all(
            isinstance(own, Mapping) for own in channels.values()
        ):
            raise InputError("channels must map names or indices to options: {0: {'psf': ...}}.")
        progress = given.pop("progress", None)
        if progress is not None and not callable(progress):
            raise InputError(f"progress is {progress!r}. Give a function of (stage, done, total).")
        parsed = parse(given, allowed)
        settings = cls(
            {name: parsed.pop(name) for name in RECIPE_OPTIONS if name in parsed},
            {key: parse(own, RECIPE_OPTIONS) for key, own in channels.items()},
            progress=progress,
            **parsed,
        )
        settings._check()
        return settings

    @property
    def all_series(self) -> bool:
        return self.series == ALL_SERIES

    def _check(self) -> None:
        for own in ({}, *self.channels.values()):
            self._recipe(own)
        if any(isinstance(own.get("psf"), PerChannel) for own in self.channels.values()):
            raise InputError("A channel's own options list several PSFs. Give it only one.")
        if self.scheduler and self.workers:
            raise InputError("--workers sets local threads. Leave it out with --scheduler.")

    def _recipe(self, own: Mapping[str, Any]) -> Recipe:
        shared = dict(self.restoration)
        if "method" in own:  # A channel's own method inherits only the options that it has.
            usable = ("psf", *COMMON_OPTIONS, *options_of(own["method"]))
            shared = {name: value for name, value in shared.items() if name in usable}
        return Recipe.of(shared | dict(own))

    def recipes(self, info: "ImageInfo") -> list[Recipe]:
        """Return the recipe of each channel of an image."""
        own: dict[int, Mapping[str, Any]] = {}
        for key, options in self.channels.items():
            index = channel_index(key, info)
            if index in own:
                raise InputError(f"Channel {key!r} has options twice. Name it one way only.")
            own[index] = options
        if isinstance(psfs := self.restoration.get("psf"), PerChannel):
            for index, psf in _psf_of_each_channel(psfs, info).items():
                own[index] = {"psf": psf, **own.get(index, {})}
        return [self._recipe(own.get(index, {})) for index in range(info.shape[1])]


def _psf_of_each_channel(psfs: PerChannel, info: "ImageInfo") -> dict[int, Any]:
    """Alpha channels are not restored, so their PSFs may be left out."""
    channels = range(info.shape[1])
    restored = [index for index in channels if not info.channel(index).is_alpha]
    if len(psfs) in (len(channels), len(restored)):
        named = channels if len(psfs) == len(channels) else restored
        return dict.fromkeys(channels, psfs[0]) | dict(zip(named, psfs, strict=True))
    shapes = {getattr(psf, "shape", ()) for psf in psfs}
    if "z" in info.axes and len(shapes) == 1 and len(shapes.pop()) == 2:
        if len(restored) > 1:
            warn(
                f"The {len(psfs)} arrays were taken as the planes of one 3-D PSF, since the image"
                f" has {len(restored)} channels. For a PSF per channel, give {len(restored)}."
            )
        return {channel: list(psfs) for channel in channels}
    raise InputError(
        f"{len(psfs)} PSFs were given, but the image has {len(restored)}"
        f" channel{'s' * (len(restored) != 1)} (its axes are {info.axes.upper()}). Give --psf once,"
        " or once for each channel. If the axes are wrong, name them with --axes."
    )


def channel_index(key: int | str, info: "ImageInfo") -> int:
    names = [info.channel(index).name for index in range(info.shape[1])]
    if names.count(str(key)) == 1 and isinstance(key, str):
        return names.index(key)
    if str(key).isdecimal() and int(key) < len(names):
        return int(key)
    unique = [name for name in names if name and names.count(name) == 1]
    raise unknown("channel", key, [*unique, *map(str, range(len(names)))])


def parse_region(region: Any, info: "ImageInfo") -> Window:
    """The t-c-z-y-x window that `--region` names; the whole image for None."""
    ranges = parse({"region": region}).get("region", {})
    for axis in ranges:
        if axis not in list(info.axes):
            raise unknown("axis in --region", axis, info.axes)
    window = []
    for axis, size in zip("tczyx", info.shape, strict=True):
        start, stop = ranges.get(axis, (None, None))
        start, stop = start or 0, size if stop is None else stop
        if not start < stop <= size:
            raise InputError(
                f"--region {axis}={start}:{stop} is empty or leaves the image. Stay within"
                f" {axis}=0:{size}."
            )
        window.append(slice(start, stop))
    return tuple(window)
