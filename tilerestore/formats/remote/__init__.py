"""Files in S3 and on web servers, through obstore."""

import re
from urllib.parse import unquote, urlsplit

from tilerestore.errors import InputError
from tilerestore.formats.remote.base import tidy
from tilerestore.formats.remote.s3 import S3Object
from tilerestore.formats.remote.web import WebFile
from tilerestore.formats.storage import Location


def locate_url(url: str) -> Location:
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
    login, _, host = parts.netloc.rpartition("@")
    return WebFile(f"{scheme}://{host}", tidy(unquote(parts.path)), unquote(login), parts.query)
