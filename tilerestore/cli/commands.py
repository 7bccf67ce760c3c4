"""The commands, each a thin layer over the Python API."""

import contextlib
from typing import Any

import click

from tilerestore.cli.flags import GroupedCommand, flags
from tilerestore.options.settings import Settings
from tilerestore.options.spelling import PIPELINE_KEYS, spelled_as
from tilerestore.options.table import INPUT, OPTIONS, RECIPE_OPTIONS

_RUN_FLAGS = {"workers", "memory", "scheduler", "overwrite", "dry_run", "quiet"}
_PREVIEW_OPTIONS = OPTIONS | {
    "region": OPTIONS["region"]._replace(meaning="Take the patches from this part of the image."),
    "overwrite": OPTIONS["overwrite"]._replace(meaning="Replace OUT even if it is not a preview."),
}


@click.command(
    cls=GroupedCommand,
    short_help="Restore an image of any size.",
    epilog="""\b
Examples:
  tilerestore restore mosaic.tif sharp.zarr
  tilerestore restore stack.ome.tif sharp.ome.tif --psf widefield:na=1.4,wavelength=520nm,ni=1.515
  tilerestore restore scene.tif sharp.tif --psf mtf:0.25 --strength 0.7
  tilerestore restore plate.zarr sharp.zarr --series all
  tilerestore restore slide.svs crop.zarr --psf psf.tif --region y=0:4096,x=0:4096""",
)
@click.argument("source", metavar="IN")
@click.argument("output", metavar="OUT")
@flags(OPTIONS)
def restore(source: str, output: str, **options: Any) -> None:
    """Restore the image IN, and write it to OUT: .zarr, .ome.tif or .tif.

    No option is needed. OUT appears when complete; the same command resumes a stopped run.
    """
    settings = Settings.of(options | {"quiet": bool(options["quiet"])})
    from tilerestore.jobs.dispatch import run_file

    report = run_file(source, output, settings)
    if settings.dry_run:
        click.echo(str(report))


@click.command(
    cls=GroupedCommand,
    short_help="Try methods and strengths on a few patches.",
    epilog="""\b
Examples:
  tilerestore preview mosaic.tif look.html
  tilerestore preview slide.svs look.html --psf-grid auto
  tilerestore preview mosaic.tif look.html --psf airy:4 --region y=5000:5400,x=900:1300""",
)
@click.argument("source", metavar="IN")
@click.argument("output", metavar="OUT.html")
@flags(
    {
        *RECIPE_OPTIONS,
        *INPUT.keys() - {"model"},
        "dtype",
        "workers",
        "memory",
        "overwrite",
        "quiet",
    },
    _PREVIEW_OPTIONS,
)
def preview(source: str, output: str, **options: Any) -> None:
    """Restore a few patches of IN, and write one page that compares methods and strengths."""
    settings = Settings.of(options | {"quiet": bool(options["quiet"])})
    from tilerestore.preview import write_preview

    write_preview(source, output, settings)


@click.command(short_help="Show what a file holds.")
@click.argument("source", metavar="IN")
@flags({"axes", "series"})
def info(source: str, **options: Any) -> None:
    """Show the shape, scales, channels and georeferencing of IN, and how it is stored."""
    from tilerestore.cli.facts import info_rows
    from tilerestore.core.report import table_text
    from tilerestore.formats.common.series import PlateError
    from tilerestore.formats.registry import open_source
    from tilerestore.options.table import parse

    try:
        opened = open_source(source, **parse(options))
    except PlateError:
        opened = open_source(source, **parse(options | {"series": 0}))
    with contextlib.closing(opened):
        click.echo(table_text(info_rows(opened)))


@click.command(
    cls=GroupedCommand,
    short_help="Run a pipeline file over a batch of images.",
    epilog="""\b
Examples:
  tilerestore run pipelines/widefield.toml --dry-run
  tilerestore run pipelines/widefield.toml --scheduler tcp://head:8786""",
)
@click.argument("pipeline", metavar="PIPELINE.toml")
@flags(_RUN_FLAGS)
def run(pipeline: str, **options: Any) -> None:
    """Run a pipeline. Finished outputs are skipped, and a bad file does not stop the rest."""
    from tilerestore.pipeline import Pipeline

    options["quiet"] = bool(options["quiet"])
    with spelled_as(PIPELINE_KEYS, flags=_RUN_FLAGS):
        reports = Pipeline.from_file(pipeline).run(**options)
    for report in reports:
        if report.dry_run:
            click.echo(f"{report}\n")
