"""The `tilerestore` command: its exit status, signals and warnings."""

import os
import signal
import warnings
from typing import Any

import click

from tilerestore.cli import process
from tilerestore.cli.commands import info, preview, restore, run
from tilerestore.cli.psf import psf
from tilerestore.core.progress import say
from tilerestore.core.report import printable
from tilerestore.errors import InputError, RestoreWarning, TileError
from tilerestore.version import __version__


@click.group(
    commands=[restore, preview, info, psf, run],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Examples:
  tilerestore preview mosaic.tif look.html --psf gaussian:2
  tilerestore restore mosaic.tif sharp.zarr --psf gaussian:2""",
)
@click.version_option(__version__, prog_name="tilerestore")
def tilerestore() -> None:
    """Remove blur and noise from images too large for memory."""


def main() -> None:
    """Exits with 0 when done, 2 for a fault that the user can fix, and 1 for anything else."""
    process.tune()
    warnings.showwarning = _show_warning
    warnings.simplefilter("default", RestoreWarning)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    try:
        status = tilerestore.main(prog_name="tilerestore", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except (InputError, TileError, OSError) as error:
        say("Error: " + "\n".join(map(printable, str(error).splitlines())))
        status = 2 if isinstance(error, InputError) else 1
    except (click.Abort, KeyboardInterrupt):
        say("Stopped.")
        status = 1
    process.leave(status)


def _stop(number: int, _: Any) -> None:
    """Let the running tiles finish. A second signal exits at once, and loses only those tiles."""
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_DFL)
    os.write(2, b"\nStopping when the running tiles finish. The same command will resume.")
    raise KeyboardInterrupt


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"Warning: {printable(str(message))}")
