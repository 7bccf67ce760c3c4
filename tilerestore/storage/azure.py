"""Azure Blob Storage: account, credentials and endpoint, from the AZURE_* environment."""

from collections.abc import Mapping
from typing import Any

from tilerestore.errors import InputError
from tilerestore.storage.remote import no_credentials, variables_like

_SETTINGS = {
    "account_name": ("AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT", "AccountName"),
    "endpoint": ("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT", "BlobEndpoint"),
    "account_key": (
        "AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_ACCESS_KEY", "AZURE_STORAGE_KEY", "AccountKey",
    ),
    "sas_key": ("AZURE_STORAGE_SAS_TOKEN", "AZURE_STORAGE_SAS_KEY", "SharedAccessSignature"),
    "token": ("AZURE_STORAGE_TOKEN",),
}  # fmt: skip
"""The names that obstore, the `az` command and a connection string have for each."""
_PRINCIPALS = (
    {"AZURE_CLIENT_ID", "AZURE_TENANT_ID", "AZURE_CLIENT_SECRET"},
    {"AZURE_CLIENT_ID", "AZURE_TENANT_ID", "AZURE_FEDERATED_TOKEN_FILE"},
)


def environment() -> dict[str, str]:
    return variables_like("AZURE_")


def identities(variables: Mapping[str, str]) -> list[dict[str, Any]]:
    """Keywords of obstore's `AzureStore`, for the one identity to use.

    Given no credentials, obstore would ask the instance-metadata service. It may do so only if
    AZURE_CREDENTIAL_TYPE asks for a managed identity.
    """
    parts = variables.get("AZURE_STORAGE_CONNECTION_STRING", "").split(";")
    known = dict(part.strip().split("=", 1) for part in parts if "=" in part) | dict(variables)
    found = {
        setting: value
        for setting, names in _SETTINGS.items()
        if (value := next(filter(None, map(known.get, names)), None))
    }
    if "account_name" not in found and "endpoint" in found:  # as in a connection string for a SAS
        found["account_name"] = found["endpoint"].partition("://")[2].partition(".")[0]
    if "account_name" not in found:
        raise InputError("An az:// URL needs its storage account. Set AZURE_STORAGE_ACCOUNT_NAME.")
    if "EndpointSuffix" in known:
        usual = f"https://{found['account_name']}.blob.{known['EndpointSuffix']}"
        found.setdefault("endpoint", usual)
    place = {name: found[name] for name in ("account_name", "endpoint") if name in found}
    unsigned = place | {"skip_signature": True, "credential_provider": no_credentials}
    has_login = (
        any(names <= variables.keys() for names in _PRINCIPALS)
        or variables.get("AZURE_USE_AZURE_CLI", "").lower() in ("1", "true")
        or variables.get("AZURE_CREDENTIAL_TYPE", "auto").lower() != "auto"
    )
    # A refused request is not tried again unsigned: Azure may answer that with "not found", and a
    # chunk would read as blank once a token has expired.
    return [found] if found != place or has_login else [unsigned]
