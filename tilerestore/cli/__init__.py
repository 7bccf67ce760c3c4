"""The command line. Importing it loads no numerical library, so that `--help` is instant."""

from tilerestore.cli.entry import main

__all__ = ["main"]
