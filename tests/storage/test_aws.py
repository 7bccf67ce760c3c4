"""Profiles in ~/.aws, with boto3 and without. Every endpoint is a mock on loopback."""

import importlib.util
import json
import sys

import pytest
from servers import ACCESS_KEY, SECRET_KEY, moto_endpoint, s3  # noqa: F401

from tilerestore import InputError, RestoreWarning
from tilerestore.storage import aws
from tilerestore.storage.urls import locate

# ruff: noqa: F811

KEYS = f"aws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}\n"


@pytest.fixture
def private(s3, monkeypatch):
    """An object that needs keys, and an environment with none, nor a region."""
    locate(f"{s3}/private").write(b"pixels")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_PROFILE", "lab")
    return locate(f"{s3}/private")


@pytest.fixture
def configure(private, monkeypatch, tmp_path):
    def write(text, variable="AWS_CONFIG_FILE"):
        (tmp_path / variable).write_text(text)
        monkeypatch.setenv(variable, str(tmp_path / variable))

    return write


@pytest.fixture
def no_boto3(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == "boto3" else find(n))


@pytest.mark.parametrize("boto3", [True, False])
def test_a_profile_gives_keys_region_and_endpoint(private, configure, monkeypatch, request, boto3):
    if not boto3:
        request.getfixturevalue("no_boto3")
    configure(f"[profile lab]\nregion = eu-west-2\nendpoint_url = {moto_endpoint()}\n")
    configure(f"[lab]\n{KEYS}", "AWS_SHARED_CREDENTIALS_FILE")
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    settings = aws.identities(aws.environment())[0]
    assert (settings["region"], settings["endpoint"]) == ("eu-west-2", moto_endpoint())
    assert private.read() == b"pixels"
    monkeypatch.setenv("AWS_REGION", "us-west-1")
    assert aws.identities(aws.environment())[0]["region"] == "us-west-1"


def test_keys_come_from_a_process(private, configure, tmp_path):
    keys = {"Version": 1, "AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY}
    (tmp_path / "keys.py").write_text(f"print({json.dumps(keys)!r})")
    configure(f'[profile lab]\ncredential_process = "{sys.executable}" "{tmp_path / "keys.py"}"\n')
    assert private.read() == b"pixels"


def test_a_role_is_assumed(private, configure):
    role = "role_arn = arn:aws:iam::123456789012:role/reader\nsource_profile = me\n"
    configure(f"[profile me]\n{KEYS}[profile lab]\nregion = us-east-1\n{role}")
    assert private.read() == b"pixels"
    assert aws.identities(aws.environment())[0]["credential_provider"]()["token"]


def test_a_profile_that_fails_is_named_without_its_output(private, configure):
    configure(f'[profile lab]\ncredential_process = "{sys.executable}" -c "exit(\'hush\')"\n')
    with pytest.raises(InputError, match="'lab' gave no credentials") as caught:
        private.read()
    assert "hush" not in str(caught.value) and caught.value.__context__ is None


def test_a_misspelt_profile_does_not_go_unsigned(private, configure):
    configure(f"[profile lba]\n{KEYS}")
    with pytest.raises(InputError, match="'lab' is in neither"):
        private.read()


def test_a_profile_that_needs_boto3_says_so(private, configure, no_boto3):
    configure("[profile lab]\nsso_session = work\n")
    with pytest.warns(RestoreWarning, match=r"tilerestore\[aws\]"), pytest.raises(PermissionError):
        private.read()


@pytest.mark.parametrize(
    "extra", [{}, {"AWS_ACCESS_KEY_ID": "half"}, {"AWS_WEB_IDENTITY_TOKEN_FILE": "half"}]
)
def test_with_metadata_lookups_off_and_no_keys_nothing_is_signed(tmp_path, extra):
    files = dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), str(tmp_path / "no"))
    settings = aws.identities(files | extra | {"AWS_EC2_METADATA_DISABLED": "True"})
    assert settings == [{"skip_signature": True, "metadata_endpoint": "disabled:"}]
    assert aws.identities(files | extra) == [{"skip_signature": True}, {}]
