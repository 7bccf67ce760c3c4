"""S3 credentials, region and endpoint, from the AWS_* environment and the files in ~/.aws."""

import configparser
import importlib.util
import os
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from tilerestore.errors import InputError, warn
from tilerestore.storage.remote import variables_like

_NO_METADATA = "disabled:"
"""In place of the instance-metadata address. It names no host, so no request can be made."""

_ROLE_VARIABLES = (
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
)
"""Each set gives obstore credentials without the instance-metadata service."""
_FILES = {"AWS_CONFIG_FILE": "~/.aws/config", "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials"}
_KEYS = ("access_key_id", "secret_access_key", "session_token")
_NEEDS_BOTO3 = {"credential_process", "role_arn", "sso_session", "sso_start_url", "login_session"}
_KEY_LIFETIME = timedelta(minutes=9)
"""boto3 hands out temporary keys until ten minutes before they expire."""

Arguments = dict[str, Any]
"""Keywords of obstore's `S3Store`."""


def environment() -> dict[str, str]:
    return variables_like("AWS_")


def identities(variables: Mapping[str, str]) -> list[Arguments]:
    """The settings of each identity to try, in order.

    With no keys, requests go unsigned, as public buckets need. Only one that is refused is tried
    again as the machine's own role, and never if AWS_EC2_METADATA_DISABLED is true. obstore does
    not know that variable, so it is then given no address to ask.
    """
    anonymous = _is_set(variables, "AWS_NO_SIGN_REQUEST")
    has_keys = {"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"} <= set(variables)
    place, keys = _profile(variables, wants_keys=not (anonymous or has_keys))
    for setting, names in (
        ("region", ("AWS_REGION", "AWS_DEFAULT_REGION")),
        ("endpoint", ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")),
    ):
        place[setting] = next((variables[n] for n in names if n in variables), place.get(setting))
    base: Arguments = {setting: value for setting, value in place.items() if value}
    if disabled := _is_set(variables, "AWS_EC2_METADATA_DISABLED"):
        base["metadata_endpoint"] = _NO_METADATA
    unsigned = base | {"skip_signature": True}
    if anonymous:
        return [unsigned]
    if has_keys or keys or any(set(names) <= set(variables) for names in _ROLE_VARIABLES):
        return [base | keys, unsigned]
    return [unsigned] if disabled else [unsigned, base]


def _is_set(variables: Mapping[str, str], name: str) -> bool:
    return variables.get(name, "").strip().lower() in ("yes", "true", "1")


def _profile(variables: Mapping[str, str], wants_keys: bool) -> tuple[Arguments, Arguments]:
    """The profile's region and endpoint, and its credentials."""
    name = variables.get("AWS_DEFAULT_PROFILE") or variables.get("AWS_PROFILE", "default")
    files = [os.path.expanduser(variables.get(key, path)) for key, path in _FILES.items()]
    entries = _entries(name, files)
    if entries is None and name != "default" and wants_keys:
        raise InputError(
            f"The AWS profile {name!r} is in neither {files[0]} nor {files[1]}. Check AWS_PROFILE."
        )
    if not entries:
        return {}, {}
    if importlib.util.find_spec("boto3"):
        return _from_boto3(name, wants_keys)
    place = {"region": entries.get("region"), "endpoint": entries.get("endpoint_url")}
    if wants_keys and (needs := _NEEDS_BOTO3 & entries.keys()):
        warn(
            f"The AWS profile {name!r} is not used: its {min(needs)} needs boto3. Install it with"
            " `pip install 'tilerestore[aws]'`."
        )
        return place, {}
    keys = {key: entries[f"aws_{key}"] for key in _KEYS if entries.get(f"aws_{key}")}
    return place, keys if wants_keys and set(_KEYS[:2]) <= set(keys) else {}


def _entries(name: str, files: list[str]) -> dict[str, str] | None:
    """A profile's lines in both files, or None if neither has it."""
    parser = configparser.RawConfigParser(strict=False)
    for file in files:
        try:
            parser.read(file, encoding="utf-8-sig")
        except (configparser.Error, UnicodeError):  # its text may quote a key
            warn(f"{file} cannot be parsed. Check it with `aws configure list`.")
    sections = [parser[title] for title in (f"profile {name}", name) if title in parser]
    return {k: v for section in sections for k, v in section.items()} if sections else None


def _from_boto3(name: str, wants_keys: bool) -> tuple[Arguments, Arguments]:
    import boto3
    import botocore.config
    import botocore.exceptions
    import botocore.session
    from obstore.auth.boto3 import Boto3CredentialProvider

    place: Arguments = {}
    try:
        core = botocore.session.Session()
        session = boto3.Session(botocore_session=core)
        plain = botocore.config.Config(signature_version=botocore.UNSIGNED, defaults_mode="legacy")
        endpoint = session.client("s3", config=plain).meta.endpoint_url
        place["region"] = session.region_name
        place["endpoint"] = None if endpoint.endswith(".amazonaws.com") else endpoint
        core.get_component("credential_provider").remove("iam-role")  # `identities` tries it last
        if not wants_keys or session.get_credentials() is None:
            return place, {}
        provider = Boto3CredentialProvider(session, ttl=_KEY_LIFETIME)
        provider.config = {}  # Its region would override that of AWS_REGION.
        provider()  # A failure inside obstore would lose its cause.
    except (
        botocore.exceptions.BotoCoreError,
        botocore.exceptions.ClientError,
        OSError,
        ValueError,
    ) as error:
        problem = (  # The error's own text may quote a key.
            f"The AWS profile {name!r} gave no credentials ({type(error).__name__}). Check it with"
            " `aws sts get-caller-identity`, or renew it with `aws sso login`."
        )
    else:
        return place, {"credential_provider": provider}
    if name != "default":
        raise InputError(problem)
    warn(problem)  # Nobody asked for this profile, and a public bucket needs none.
    return place, {}
