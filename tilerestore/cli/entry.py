"""The `tilerestore` command: its exit status, signals and warnings."""

import io
import logging
import os
import signal
import sys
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

OUT_OF_MEMORY = (
    "The process ran out of memory. Set --memory to less than is free, leave out --tile, or use"
    " fewer --workers. The same command resumes from the finished tiles."
)


@click.group(
    commands=[restore, preview, info, psf, run],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Examples:
  tilerestore preview mosaic.tif look.html
  tilerestore restore mosaic.tif sharp.zarr""",
)
@click.version_option(__version__, prog_name="tilerestore")
def tilerestore() -> None:
    """Remove blur and noise from images too large for memory."""


def main() -> None:
    """Exits with 0 when done, 2 for a fault that the user can fix, and 1 for anything else."""
    process.tune()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe on Windows has a narrow code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    _hide_dask_log()
    warnings.showwarning = _show_warning
    warnings.simplefilter("default", RestoreWarning)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    try:
        status = tilerestore.main(prog_name="tilerestore", standalone_mode=False)
    except click.ClickException as error:
        error.show(message := io.StringIO())
        say(_printable_lines(message.getvalue().rstrip()))
        status = error.exit_code
    except (click.Abort, KeyboardInterrupt):
        say("Stopped.")
        status = 1
    except (InputError, TileError, OSError, MemoryError, RuntimeError, ImportError) as error:
        if _is_out_of_memory(error):
            say(f"Error: {OUT_OF_MEMORY}")
        elif isinstance(error, InputError | TileError | OSError):
            say(f"Error: {_printable_lines(str(error))}")
        else:
            raise
        status = 2 if isinstance(error, InputError) else 1
    process.leave(status)


def _printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def _is_out_of_memory(error: Exception) -> bool:
    """Under a limit on memory, starting a thread or loading a library may be what fails."""
    signs = ("can't start new thread", "failed to map segment", "Cannot allocate memory")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def _hide_dask_log() -> None:
    """Dask logs a traceback for each failed connection. Our own error says what matters."""
    os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical")
    for name in ("distributed.client", "distributed.core", "tornado.application"):
        logging.getLogger(name).addFilter(lambda record: not record.exc_info)


def _stop(number: int, _: Any) -> None:
    """Let the running tiles finish. A second signal exits at once, and loses only those tiles."""
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_DFL)
    os.write(2, b"\nStopping when the running tiles finish. The same command will resume.")
    raise KeyboardInterrupt


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"Warning: {printable(str(message))}")
