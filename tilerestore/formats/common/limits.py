"""Checks for every format: impossibly large shapes, and pixels that are not intensities."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tilerestore.errors import InputError

MAX_SIDE = 2**26
"""A terapixel mosaic has sides of 2**20."""
MAX_PIXELS = 2**48
MAX_PLANES = 2**24
MAX_CHUNKS = 2**32
"""A terapixel mosaic in chunks of 64 x 64 has 2**28."""


def check_shape(shape: Sequence[int], subject: object) -> None:
    """Refuse an absurd shape, whose axes may be in any order."""
    sides = sorted(int(n) for n in shape)
    for claim, limit, what in (
        (max(sides, default=0), MAX_SIDE, "pixels along an axis"),
        (math.prod(sides), MAX_PIXELS, "pixels"),
        (math.prod(sides[:-2]), MAX_PLANES, "planes"),
    ):
        if claim > limit:
            raise InputError(
                f"{subject} claims shape {tuple(shape)}, over the limit of {limit:,} {what}. "
                "Its header is probably damaged: copy or export the image again."
            )


def check_chunks(shape: Sequence[int], chunk: Sequence[int], subject: object) -> None:
    count = math.prod(-(-int(size) // side) for size, side in zip(shape, chunk, strict=True))
    if count > MAX_CHUNKS:
        raise InputError(
            f"{subject} claims {count:,} chunks of {tuple(chunk)}, over the limit of "
            f"{MAX_CHUNKS:,}. Write it again with larger chunks, such as 512 x 512."
        )


def check_dtype(dtype: np.dtype[Any], subject: object) -> None:
    if dtype.kind == "b":
        raise not_intensities(subject, "1-bit pixels", "Use the greyscale image it was made from")
    if dtype.kind == "c":
        raise not_intensities(subject, "complex pixels", "Save their amplitude or power first")
    if dtype.kind not in "uif" or dtype.itemsize > 8:
        raise not_intensities(subject, f"pixels of type {dtype}", "Convert them to plain numbers")


def not_intensities(subject: object, content: str, remedy: str) -> InputError:
    return InputError(f"{subject} holds {content}, which are not intensities. {remedy}.")


def indexed_colour(subject: object) -> InputError:
    return not_intensities(
        subject, "indexed colours (entries of a palette)", "Convert it to RGB or greyscale first"
    )


def missing_member(subject: object, member: object) -> InputError:
    return InputError(
        f"{subject} is one of a set of files, of which {member} is missing. "
        "Put it back, under that name."
    )
