"""Finding a batch's inputs, and naming what is written for each."""

import fnmatch
import glob
import os
import re
from collections.abc import Iterable, Mapping

from tilerestore.errors import InputError, unknown
from tilerestore.options.settings import SERIES_PLACEHOLDER
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import BUCKET_SCHEMES, locate

PLACEHOLDERS = ("stem", "name", "parent")


def find_inputs(patterns: Iterable[str]) -> list[Location]:
    found: dict[Location, None] = {}
    for pattern in patterns:
        matches = [match for match in _matches(pattern) if not match.name.endswith(".partial")]
        if not matches:
            raise InputError(f"No file matches the input {locate(pattern)}. Check the pattern.")
        found |= dict.fromkeys(matches)
    return list(found)


def _matches(pattern: str) -> list[Location]:
    scheme, _, rest = pattern.partition("://")
    if rest and scheme in BUCKET_SCHEMES:
        bucket, *parts = rest.rstrip("/").split("/")
        places = [locate(f"{scheme}://{bucket}")]
        for part in parts:
            places = [
                place / name
                for place in places
                for name in (fnmatch.filter(place.children(), part) if "*" in part else [part])
            ]
        return places
    if "://" in pattern or os.path.exists(pattern):
        return [locate(pattern)]
    folder, rest = _split_existing(pattern)
    paths = glob.glob(glob.escape(folder) + rest, recursive=True)
    return [locate(path) for path in sorted(paths)]


def _split_existing(pattern: str) -> tuple[str, str]:
    """The folders at the start that exist as they are written, such as `exp [1]`, and the rest."""
    pattern = os.path.expanduser(pattern)
    ends = [slash.end() for slash in re.finditer(r"[/\\]", pattern)]
    end = max((end for end in ends if os.path.isdir(pattern[:end])), default=0)
    return pattern[:end], pattern[end:]


def fill(pattern: str, source: Location, keep_series: bool = False) -> str:
    """Replace `{stem}`, `{name}` and `{parent}` in a pattern with those of one input."""
    parts = {
        "stem": re.sub(r"(?i)(?<=.)(\.ome)?\.[^.]*$", "", source.name),
        "name": source.name,
        "parent": re.split(r"[/\\]", str(source))[-2],
    } | ({"series": SERIES_PLACEHOLDER} if keep_series else {})

    def value(match: re.Match[str]) -> str:
        if match[1] not in parts and match.end() > len(folder):
            if match[0] == SERIES_PLACEHOLDER:
                raise InputError(f"{SERIES_PLACEHOLDER} needs --series all. Add that option.")
            raise unknown("placeholder", match[1], PLACEHOLDERS)
        return parts.get(match[1], match[0])

    folder, rest = _split_existing(pattern)
    return re.sub(r"\{([^{}/]*)\}", value, folder + rest)


def fitting_series(outputs: Iterable[Location], places: Iterable[Location]) -> set[Location]:
    """Those of the places that an output with `{series}` in its name may stand for."""
    parts = (str(output).split(SERIES_PLACEHOLDER) for output in outputs)
    patterns = [r"[\w+-]+".join(map(re.escape, own)) for own in parts if len(own) > 1]
    fits = re.compile("|".join(patterns)).fullmatch
    return {place for place in places if fits(str(place))}


def check_distinct(targets: Mapping[Location, str]) -> None:
    """Refuse two inputs with one output. Case is ignored, as it is on many disks."""
    first: dict[str, Location] = {}
    for source, target in targets.items():
        other = first.setdefault(str(locate(target)).casefold(), source)
        if other != source:
            raise InputError(
                f"{other} and {source} would both be written to {locate(target)}. Put {{stem}},"
                " {name} or {parent} in the pattern to tell them apart."
            )
