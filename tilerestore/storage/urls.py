"""From a path or a URL to its `Location`."""

import os
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

from tilerestore.errors import InputError
from tilerestore.storage.locations import LocalPath, Location


def _locate_url(url: str) -> Location:
    # These load obstore, which a job on a disk does not need.
    from tilerestore.storage.remote import tidy
    from tilerestore.storage.s3 import S3Object

    scheme, _, rest = url.partition(":")
    scheme, rest = scheme.lower(), rest.lstrip("/")  # `Path` makes one slash of two
    if scheme == "s3":
        bucket, _, key = rest.partition("?")[0].partition("/")
        if not re.fullmatch(r"[\w.-]+", bucket) or "?" in rest:
            raise InputError(
                "An S3 URL is s3://bucket/key, with nothing else in it. "
                "Give credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            )
        return S3Object(f"s3://{bucket}", tidy(key))
    if scheme not in ("http", "https"):
        raise InputError(f"{scheme}:// is not supported. Give a path, or an s3:// or https:// URL.")
    try:
        parts = urlsplit(f"{scheme}://{rest}")
        usable = bool(parts.hostname) and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise InputError(
            f"The {scheme}:// URL has no valid host and port. "
            "Check it, and percent-encode any /, ? or # in a password."
        )
    from tilerestore.storage.web import WebFile

    login, _, host = parts.netloc.rpartition("@")
    return WebFile(f"{scheme}://{host}", parts.path[1:], unquote(login), parts.query)


def file_url_path(url: str, windows: bool) -> str:
    """On Windows, `file:///C:/a` is on a drive and `file://server/share/a` on the network."""
    parts = urlsplit(url)
    host, path = unquote(parts.netloc), unquote(parts.path)
    if not windows:
        return path
    if host.lower() not in ("", "localhost"):
        path = f"/{host}{path}" if re.fullmatch(r"[A-Za-z][:|]", host) else f"//{host}{path}"
    return re.sub(r"^/([A-Za-z])[:|]", r"\1:", path)


def locate(where: "str | os.PathLike[str] | Location") -> Location:
    """The location of a path, or of a `file://`, `s3://`, `http://` or `https://` URL."""
    if isinstance(where, Location):
        return where
    text = os.fspath(where)
    if text.startswith("file://"):
        text = file_url_path(text, windows=os.name == "nt")
    elif re.match(r"[A-Za-z][A-Za-z0-9+]+://|(s3|https?):/", text):
        return _locate_url(text)
    path = Path(os.path.expanduser(text)).absolute()
    if ".." in path.parts:  # after a link, it leads to the parent of the link's target
        path = path.resolve() if path.name == ".." else path.parent.resolve() / path.name
    return LocalPath(str(path))
