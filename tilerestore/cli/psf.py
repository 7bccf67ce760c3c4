"""`tilerestore psf`: make a PSF file from a model, from beads or from an edge."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import click

from tilerestore.core.windows import Window, origin_of, shape_of, shift
from tilerestore.errors import InputError, warn
from tilerestore.options import table, values
from tilerestore.options.settings import channel_index, parse_region
from tilerestore.psf.units import Voxel, format_length, parse_voxel

if TYPE_CHECKING:
    from tilerestore.calibration.survey import Picture, Pixels
    from tilerestore.formats.base import FileSource
    from tilerestore.psf.models import Psf
    from tilerestore.storage.locations import Location

Command = Callable[..., None]

_COMMON = (
    click.option(
        "--voxel-size",
        metavar="[Z,Y,]X",
        help="Such as 300nm,130nm,130nm. Micrometres unless it has a unit. Default: the image's.",
    ),
    click.option("--channel", metavar="N", help="By index or name. Default: the first."),
    click.option("--axes", metavar="TCZYX", help=table.INPUT["axes"].help),
    click.option("--series", metavar="N", help=table.INPUT["series"].help),
    click.option("--overwrite", is_flag=True, help="Replace OUT."),
)
_REGION = click.option("--region", metavar="y=A:B,x=C:D", help="Look only here.")


def _common_options(command: Command) -> Command:
    for option in reversed(_COMMON):
        command = option(command)
    return command


@click.group()
def psf() -> None:
    """Make a PSF file: from a model, from beads or from an edge."""


@psf.command()
@click.argument("spec")
@click.argument("output", metavar="OUT.tif")
@click.option("--like", metavar="IMAGE", help="Take voxel size, depth and optics from this image.")
@_common_options
def model(spec: str, output: str, like: str | None, **given: Any) -> None:
    """Write a model PSF to a file.

    SPEC is what --psf takes: delta, gaussian, motion, defocus, airy, sinc2, turbulence, mtf,
    widefield or confocal, with its arguments.

    \b
    Examples:
      tilerestore psf model airy:4 psf.tif
      tilerestore psf model widefield:na=1.45,wavelength=461nm,ni=1.512 psf.tif \\
          --voxel-size 300nm,130nm,130nm
      tilerestore psf model confocal:pinhole=1AU psf.tif --like stack.ome.tif --channel 1
    """
    from tilerestore.prepare.psf_files import acquisition_of
    from tilerestore.psf.models import model_psf
    from tilerestore.psf.spec import Acquisition

    if like is not None:
        with _opened(like, output, **given) as job:
            target = job.target
            known = replace(acquisition_of(job.source.info, job.window[1].start), voxel=job.voxel)
    else:
        for name in ("channel", "axes", "series"):
            if given[name] is not None:
                raise InputError(f"--{name} describes an image. Add --like IMAGE, or leave it out.")
        target = _target(output, given["overwrite"], [])
        known = Acquisition(parse_voxel(given["voxel_size"]))
    made = model_psf(spec, known)
    click.echo(made.description)
    _finish(made, target)


@psf.command()
@click.argument("image", metavar="IN")
@click.argument("output", metavar="OUT.tif")
@click.option(
    "--size", metavar="[Z,Y,]X", help="The most pixels that the PSF may span. Default: fitted."
)
@_REGION
@_common_options
def beads(image: str, output: str, size: str | None, **given: Any) -> None:
    """Measure the PSF on a picture or a stack of beads.

    Clumps, saturated beads and those at the border are left out. The others are freed of the
    background, aligned below a pixel and averaged. One bead is enough, so this also cleans and
    centres a raw PSF file.

    \b
    Examples:
      tilerestore psf beads beads.ome.tif psf.tif --channel GFP
      tilerestore psf beads beads.tif psf.tif --voxel-size 125nm,22nm,22nm
    """
    from tilerestore.calibration.beads import psf_from_beads, tally
    from tilerestore.psf.models import Psf

    with _opened(image, output, **given) as job:
        picture = job.picture()
        if len(picture.shape) == 3 and "z" in job.source.info.guessed:
            warn(f"Took the unnamed axis of {job.name} for z. If it is not, name it with --axes.")
        with job.naming_the_file():
            found = psf_from_beads(picture, _sides(size, len(picture.shape)))
    used = f"{found.used} bead{'s' * (found.used != 1)}"
    click.echo(
        f"Averaged {used}" + (f"; left out: {tally(found.rejected)}" if found.rejected else "")
    )
    _finish(Psf(found.kernel, f"{used} of {job.name}", job.voxel), job.target)


@psf.command()
@click.argument("image", metavar="IN")
@click.argument("output", metavar="OUT.tif")
@_REGION
@_common_options
def edge(image: str, output: str, **given: Any) -> None:
    """Measure a round PSF, and the MTF, on a slanted edge.

    The edge must be straight, sharp in the scene, and between two even areas.

    \b
    Examples:
      tilerestore psf edge target.tif psf.tif
      tilerestore psf edge scene.tif psf.tif --region y=1200:1300,x=560:640
    """
    from tilerestore.calibration.edge import psf_from_edge
    from tilerestore.core.units import window_text
    from tilerestore.psf.measures import mtf_figures
    from tilerestore.psf.models import Psf

    with _opened(image, output, **given) as job:
        picture = job.picture()
        if len(picture.shape) == 3:
            raise InputError(
                f"{job.name} has {picture.shape[0]} planes, and an edge is measured in one. "
                f"Pick the sharpest, as in --region z={job.source.info.shape[2] // 2}."
            )
        with job.naming_the_file():
            found = psf_from_edge(picture)
    box = (*job.window[:3], *shift(found.edge.window, origin_of(job.window[3:])))
    click.echo(f"Edge at {found.edge.angle:.1f} degrees in {window_text(box, 'yx')}")
    table, half = mtf_figures(found.rings.mtf)
    click.echo(
        "MTF by cycles/pixel: " + ", ".join(f"{f:g}: {value:.3f}" for f, value in table.items())
    )
    click.echo(
        f"MTF at Nyquist: {table[0.5]:.3f}" + (f"; MTF50: {half:.3f} cycles/pixel" if half else "")
    )
    _finish(Psf(found.kernel, f"an edge of {job.name}", job.voxel), job.target)


@dataclass(frozen=True)
class _Job:
    name: str
    source: FileSource
    window: Window
    """Of one time point and one channel."""
    voxel: Voxel
    target: Location

    def picture(self) -> Picture:
        import numpy as np

        from tilerestore.calibration.survey import Picture
        from tilerestore.tiling.planes import SourcePlane

        fixed = 3 if shape_of(self.window)[2] == 1 else 2
        plane = SourcePlane(self.source, origin_of(self.window[:fixed]))

        def read(window: Window) -> Pixels:
            pixels, valid = plane.read(shift(window, origin_of(self.window[fixed:])))
            return np.where(True if valid is None else valid, pixels, np.nan).astype(np.float32)

        return Picture(shape_of(self.window[fixed:]), read)

    @contextmanager
    def naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None


@contextmanager
def _opened(
    image: str, output: str, voxel_size: str | None, overwrite: bool, **given: str | None
) -> Iterator[_Job]:
    from tilerestore.formats.registry import open_source
    from tilerestore.prepare.psf_files import voxel_of
    from tilerestore.storage.urls import locate

    stated = parse_voxel(voxel_size)
    chosen = table.parse({name: given[name] for name in ("axes", "series")})
    with closing(open_source(image, **chosen)) as source:
        target = _target(output, overwrite, source.files())
        name = locate(image).name
        window = _window(source, name, given.get("region"), given["channel"])
        z, y, x = (own or known for own, known in zip(stated, voxel_of(source.info), strict=True))
        yield _Job(name, source, window, (z, y, x), target)


def _window(source: FileSource, name: str, region: str | None, channel: str | None) -> Window:
    times, channels, *space = parse_region(region, source.info)
    if channel is not None:
        index = channel_index(channel, source.info)
        channels = slice(index, index + 1)
    if channels.stop - channels.start > 1:
        warn(f"Used channel {channels.start} of {name}. Pick another with --channel.")
    if times.stop - times.start > 1:
        warn(
            f"Used time point {times.start} of {name}. Pick another with --region t=N; "
            "if these are the planes of a stack, name the axes with --axes."
        )
    return (*(slice(s.start, s.start + 1) for s in (times, channels)), *space)


def _target(output: str, overwrite: bool, inputs: list[Location]) -> Location:
    """The output's place, checked before any work is done."""
    from tilerestore.storage.urls import locate

    target = locate(output)
    if not target.name.lower().endswith((".tif", ".tiff")) or not target.is_writable:
        raise InputError(f"Cannot write a PSF to {target}. Give a path that ends in .tif.")
    if any(_is_within(target, source) for source in inputs):
        raise InputError(f"{target} is the input, or part of it. Write the PSF somewhere else.")
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is a folder. Give the PSF another name.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists. Add --overwrite to replace it.")
    return target


def _is_within(target: Location, source: Location) -> bool:
    if target.path is None or source.path is None:
        return f"{target}/".startswith(f"{source}/")
    places = (target.path, *target.path.resolve().parents)
    return any(place.exists() and place.samefile(source.path) for place in places)


def _sides(size: str | None, ndim: int) -> tuple[int, ...] | None:
    if size is None:
        return None
    try:
        sides = values.tile(size)
    except ValueError:
        sides = ()
    if len(sides) not in (1, ndim) or min(sides) < 5:
        axes = ",".join("zyx"[-ndim:])
        raise InputError(f"--size is {size!r}. Give 5 pixels or more: one side, or {axes}.")
    return sides * (ndim // len(sides))


def _finish(made: Psf, target: Location) -> None:
    from tilerestore.core.units import shape_text
    from tilerestore.prepare.psf_files import save_psf
    from tilerestore.psf.measures import fwhm

    save_psf(made, target)
    ndim = made.kernel.ndim
    widths = (
        f"{axis} {width:.2f} px" + (f" ({format_length(width * step, 3)})" if step else "")
        for axis, width, step in zip(
            "zyx"[-ndim:], fwhm(made.kernel), made.voxel[-ndim:], strict=True
        )
    )
    click.echo(f"FWHM: {', '.join(widths)}")
    sizes = [format_length(step) if step else "unknown" for step in made.voxel[-ndim:]]
    voxel = f"voxel size {' x '.join(sizes)}" if any(made.voxel) else "no voxel size (--voxel-size)"
    click.echo(f"Wrote {target}: {shape_text(made.kernel.shape)} pixels, {voxel}", err=True)
