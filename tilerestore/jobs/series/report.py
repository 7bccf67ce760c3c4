"""What happened to all the images of a file."""

from collections.abc import Mapping, Sequence

from tilerestore.core.report import Report, model_rows, plan_rows
from tilerestore.core.units import time_text
from tilerestore.errors import InputError

LISTED = 8
"""A plate may hold thousands of images, and a message must still fit on a screen."""


class SeriesReport(Report):
    """`images` has the report of each image that this run restored."""

    def _rows(self) -> list[tuple[str, str]]:
        if self.dry_run:  # It has a report for one image of each group.
            return [
                row
                for image in self.images
                for row in [("images", _likeness(image)), *plan_rows(image)]
            ]
        count = len(self.images)
        done = f"{count:,} image{'s' * (count != 1)} in {time_text(self.seconds)}"
        done += f", and {self.skipped:,} from an earlier run" if self.skipped else ""
        return [("output", self.output), *model_rows(self.models), ("done", done)]


def _likeness(image: Report) -> str:
    return f"{image['alike']:,} with the model of {image['series']}"


def some_of(titles: Sequence[str]) -> str:
    rest = f" and {len(titles) - LISTED:,} more" if len(titles) > LISTED else ""
    return ", ".join(titles[:LISTED]) + rest


def failure_of(titles_by_cause: Mapping[str, Sequence[str]], count: int, remedy: str) -> InputError:
    lines = [f"  {some_of(titles)}: {cause}" for cause, titles in titles_by_cause.items()]
    failed = sum(map(len, titles_by_cause.values()))
    rest = ["  and others"] * (len(lines) > LISTED)
    head = f"{failed:,} of {count:,} images failed. {remedy}".rstrip()
    return InputError("\n".join([head, *lines[:LISTED], *rest]))
