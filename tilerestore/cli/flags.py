"""The table of options as flags, shown in groups."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import click

from tilerestore.options.table import GROUPS, OPTIONS, Option, flag


def flags(
    names: Collection[str], table: Mapping[str, Option] = OPTIONS
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Add the named options to a command. Values stay text, for `Settings` to parse."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for name, option in reversed(list(table.items())):
            if name in names:
                kind: Any = {"metavar": option.metavar} if option.metavar else {"is_flag": True}
                if name == "psf":  # It may be repeated. Click gives () if it is left out.
                    kind |= {"multiple": True, "callback": lambda _, __, psfs: psfs or None}
                command = click.option(flag(name), default=None, help=option.help, **kind)(command)
        return command

    return decorate


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = (p for p in self.get_params(ctx) if isinstance(p, click.Option))
        records = {option.name: option.get_help_record(ctx) for option in options}
        groups = {title: list(group) for title, group in GROUPS.items()}
        groups["Other"] = [name for name in records if name and name not in OPTIONS]
        for title, names in groups.items():
            if rows := [row for name in names if (row := records.get(name))]:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=24)
