"""Content, styles and script as one file that loads nothing else."""

import base64
import hashlib
import html
import json
from importlib import resources
from string import Template
from typing import Any

from tilerestore.core.report import printable, strict_json
from tilerestore.preview.content import Content
from tilerestore.storage.locations import Location
from tilerestore.version import __version__

SCRIPTS = (
    "elements.js",
    "pictures.js",
    "plots.js",
    "viewer.js",
    "results.js",
    "blur.js",
    "evidence.js",
    "page.js",
)
PREVIEW = "preview"
REPORT = "report"
_HEAD_BYTES = 256


def page_text(
    kind: str,
    name: str,
    content: Content,
    *,
    summary: str,
    warnings: list[str],
    notes: list[str],
    facts: list[tuple[str, str]],
) -> str:
    """The user's text travels as JSON, and the script only ever makes text of it."""
    data: dict[str, Any] = content.to_json()
    data |= {"summary": summary, "warnings": warnings, "notes": notes, "facts": facts}
    style = _asset("page.css")
    script = '"use strict";\n' + "\n".join(map(_asset, SCRIPTS))
    return Template(_asset("page.html")).substitute(
        kind=kind,
        version=__version__,
        name=html.escape(printable(name)),
        style=style,
        style_hash=_hash(style),
        script=script,
        script_hash=_hash(script),
        data=json.dumps(strict_json(data), separators=(",", ":")).replace("<", "\\u003c"),
    )


def is_preview(file: Location) -> bool:
    return f'name="generator" content="tilerestore {PREVIEW}"'.encode() in file.read(0, _HEAD_BYTES)


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath("assets", name).read_text("utf-8")


def _hash(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
