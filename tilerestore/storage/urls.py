"""From a path or a URL to its `Location`."""

import os
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

from tilerestore.errors import InputError
from tilerestore.storage.locations import LocalPath, Location

BUCKET_SCHEMES = {
    "s3": "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
    "gs": "GOOGLE_APPLICATION_CREDENTIALS",
    "az": "AZURE_STORAGE_ACCOUNT_NAME, with AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN",
}
"""Each kind of object store, and the usual variables for its credentials."""


def _locate_url(url: str) -> Location:
    # These load obstore, which a job on a disk does not need.
    from tilerestore.storage.buckets import BucketObject
    from tilerestore.storage.remote import tidy

    scheme, _, rest = url.partition(":")
    scheme, rest = scheme.lower(), rest.lstrip("/")  # `Path` makes one slash of two
    if scheme in BUCKET_SCHEMES:
        bucket, _, key = rest.partition("?")[0].partition("/")
        if not re.fullmatch(r"[\w.-]+", bucket) or "?" in rest:
            raise InputError(
                f"Give the URL as {scheme}://bucket/key, with nothing else in it. "
                f"Give credentials in {BUCKET_SCHEMES[scheme]}."
            )
        return BucketObject(f"{scheme}://{bucket}", tidy(key))
    if scheme not in ("http", "https"):
        raise InputError(
            f"{scheme}:// is not supported. Give a path, or an s3://, gs://, az:// or https:// URL."
        )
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
    """The location of a path, or of a `file://`, `http(s)://` or bucket's URL."""
    if isinstance(where, Location):
        return where
    text = os.fspath(where)
    if text.startswith("file://"):
        text = file_url_path(text, windows=os.name == "nt")
    elif re.match(r"[A-Za-z][A-Za-z0-9+]+://|(s3|gs|az|https?):/", text):
        return _locate_url(text)
    path = Path(os.path.expanduser(text)).absolute()
    if ".." in path.parts:  # after a link, it leads to the parent of the link's target
        path = path.resolve() if path.name == ".." else path.parent.resolve() / path.name
    return LocalPath(str(path))
