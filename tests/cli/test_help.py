import re

import click

from tilerestore.cli.entry import tilerestore


def options_of(command):
    yield from (option for option in command.params if isinstance(option, click.Option))
    for child in getattr(command, "commands", {}).values():
        yield from options_of(child)


def test_every_flag_has_a_sentence_and_its_default():
    options = [option for option in options_of(tilerestore) if option.name != "version"]
    assert {"--tile", "--voxel-size"} < {option.opts[0] for option in options}
    for option in options:
        assert re.fullmatch(r"[A-Z]\S*( \S+){2,}\. Default: .+\.", option.help), option.name
