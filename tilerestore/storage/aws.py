"""S3 credentials, from the standard AWS_* environment and the files that it names."""

import configparser
import os
from collections.abc import Mapping
from typing import Any

_NO_METADATA = "disabled:"
"""In place of the instance-metadata address. It names no host, so no request can be made."""

_ROLE_VARIABLES = (
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
)
"""Each set gives obstore credentials without the instance-metadata service."""


def environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name.startswith("AWS_") and value}


def allows_http(variables: Mapping[str, str]) -> bool:
    names = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
    endpoint = next((variables[name] for name in names if name in variables), "")
    return endpoint.lower().startswith("http://")


def identities(variables: Mapping[str, str]) -> list[Any]:
    """obstore's settings for each identity to try, in order.

    With no keys, requests go unsigned, as public buckets need. Only one that is refused is tried
    again as the machine's own role, and never if AWS_EC2_METADATA_DISABLED is true. obstore does
    not know that variable, so it is then given no address to ask.
    """
    disabled = variables.get("AWS_EC2_METADATA_DISABLED", "").strip().lower() in ("true", "1")
    base = {"metadata_endpoint": _NO_METADATA} if disabled else {}
    unsigned = base | {"skip_signature": True}
    if variables.get("AWS_NO_SIGN_REQUEST", "").lower() in ("yes", "true", "1"):
        return [unsigned]
    if {"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"} <= set(variables):
        return [base, unsigned]
    if keys := _profile_keys(variables):
        return [base | keys, unsigned]
    if any(set(names) <= set(variables) for names in _ROLE_VARIABLES):
        return [base, unsigned]
    return [unsigned] if disabled else [unsigned, base]


def _profile_keys(variables: Mapping[str, str]) -> dict[str, str]:
    file = variables.get("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials")
    profiles = configparser.RawConfigParser(strict=False)
    try:
        profiles.read(os.path.expanduser(file), encoding="utf-8-sig")
        profile = profiles[variables.get("AWS_PROFILE", "default")]
    except (configparser.Error, KeyError, UnicodeError):  # its text may quote a key
        return {}
    names = ("access_key_id", "secret_access_key", "session_token")
    keys = {name: profile[f"aws_{name}"] for name in names if profile.get(f"aws_{name}")}
    return keys if set(names[:2]) <= set(keys) else {}
