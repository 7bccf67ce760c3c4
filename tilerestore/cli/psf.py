"""`tilerestore psf`: make a PSF file from an image, a model, beads or an edge."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from tilerestore.cli.flags import flags
from tilerestore.core.progress import say
from tilerestore.core.report import printable
from tilerestore.core.units import shape_text
from tilerestore.options.spelling import KEYWORDS, spelled_as
from tilerestore.options.table import OPTIONS, PSF_OPTIONS
from tilerestore.psf.units import format_voxel

if TYPE_CHECKING:
    from tilerestore.prepare.psf_grid import PSFGrid
    from tilerestore.prepare.psf_result import PsfResult

_COMMON = {"voxel_size", "channel", "axes", "series", "overwrite"}
_GRID = {"psf_grid", "psf_period"}


@click.group()
def psf() -> None:
    """Make a PSF file: from any image, from a model, from beads or from an edge."""


@psf.command()
@click.argument("image", metavar="IN")
@click.argument("output", metavar="OUT.tif")
@flags(_COMMON | _GRID, PSF_OPTIONS)
def estimate(image: str, output: str, overwrite: bool | None, **options: Any) -> None:
    """Estimate the PSF from any blurred image.

    This is the PSF that `tilerestore restore` uses when none is given. It is printed with its
    width and how certain that is. A stack whose z axis is named gives a 3-D PSF.

    \b
    Examples:
      tilerestore psf estimate scene.tif psf.tif
      tilerestore psf estimate slide.svs grid.tif --psf-grid auto
      tilerestore psf estimate stack.ome.tif psf.tif --channel GFP
    """
    from tilerestore.jobs.psf import from_image

    _write(lambda: from_image(image, **options), image, output, bool(overwrite))


@psf.command()
@click.argument("spec")
@click.argument("output", metavar="OUT.tif")
@flags({"like", *_COMMON}, PSF_OPTIONS)
def model(spec: str, output: str, overwrite: bool | None, **options: Any) -> None:
    """Write a model PSF to a file.

    SPEC is what --psf takes: delta, gaussian, motion, defocus, airy, sinc2, turbulence, moffat,
    mtf, widefield, confocal, spinning-disk or lightsheet, with its arguments.

    \b
    Examples:
      tilerestore psf model airy:4 psf.tif
      tilerestore psf model widefield:na=1.45,wavelength=461nm,ni=1.512 psf.tif \\
          --voxel-size 300nm,130nm,130nm
      tilerestore psf model confocal:pinhole=1AU psf.tif --like stack.ome.tif --channel 1
    """
    from tilerestore.jobs.psf import from_model

    _write(lambda: from_model(spec, **options), options["like"], output, bool(overwrite))


@psf.command()
@click.argument("image", metavar="IN")
@click.argument("output", metavar="OUT.tif")
@flags({"size", "region", *_COMMON, *_GRID}, PSF_OPTIONS)
def beads(image: str, output: str, overwrite: bool | None, **options: Any) -> None:
    """Measure the PSF on a picture or a stack of beads.

    Clumps, saturated beads and beads at the border are left out. The rest have their background
    subtracted, and are aligned to a fraction of a pixel and averaged. One bead is enough, so this
    also cleans and centres a raw PSF file.

    \b
    Examples:
      tilerestore psf beads beads.ome.tif psf.tif --channel GFP
      tilerestore psf beads beads.ome.tif grid.tif --psf-grid 3x3
      tilerestore psf beads beads.tif psf.tif --voxel-size 125nm,22nm,22nm
    """
    from tilerestore.jobs.psf import from_beads

    _write(lambda: from_beads(image, **options), image, output, bool(overwrite))


@psf.command()
@click.argument("image", metavar="IN")
@click.argument("output", metavar="OUT.tif")
@flags({"region", *_COMMON}, PSF_OPTIONS)
def edge(image: str, output: str, overwrite: bool | None, **options: Any) -> None:
    """Measure a round PSF, and the MTF, on a slanted edge.

    The edge must be straight, sharp in the scene, and between two uniform areas.

    \b
    Examples:
      tilerestore psf edge target.tif psf.tif
      tilerestore psf edge scene.tif psf.tif --region y=1200:1300,x=560:640
    """
    from tilerestore.jobs.psf import from_edge

    _write(lambda: from_edge(image, **options), image, output, bool(overwrite))


def _write(
    make: Callable[[], "PsfResult | PSFGrid"], image: str | None, output: str, replace: bool
) -> None:
    from tilerestore.prepare.destinations import check_psf_file
    from tilerestore.storage.urls import locate

    target = locate(output)
    check_psf_file(target, [locate(image)] if image else [], replace)  # Before any work is done.
    made = make()
    click.echo(str(made))
    with spelled_as(KEYWORDS, flags=OPTIONS):  # `save` would otherwise name keywords.
        made.save(output, overwrite=replace)
    voxel = f"voxel size {format_voxel(made.voxel_size)}"
    voxel = voxel if any(made.voxel) else "no voxel size (--voxel-size)"
    count = f"{len(made.stack)} PSFs of " if hasattr(made, "stack") else ""
    say(printable(f"Wrote {target}: {count}{shape_text(made.kernel.shape)} pixels, {voxel}"))
