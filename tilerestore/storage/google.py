"""Google Cloud Storage: credentials and endpoint, from the environment and gcloud's files."""

import os
from collections.abc import Mapping
from typing import Any

from tilerestore.storage.remote import no_credentials, variables_like

_KEYS = (
    "GOOGLE_APPLICATION_CREDENTIALS",
    "GOOGLE_SERVICE_ACCOUNT",
    "GOOGLE_SERVICE_ACCOUNT_PATH",
    "GOOGLE_SERVICE_ACCOUNT_KEY",
)


def environment() -> dict[str, str]:
    return variables_like("GOOGLE_", "GCE_METADATA_HOST", "STORAGE_EMULATOR_HOST")


def identities(variables: Mapping[str, str]) -> list[dict[str, Any]]:
    """Keywords of obstore's `GCSStore` for each identity to try, in order.

    Given no credentials, obstore would ask the instance-metadata service. It may do so only if
    GCE_METADATA_HOST names that.
    """
    emulator = variables.get("STORAGE_EMULATOR_HOST")
    url = emulator or variables.get("GOOGLE_BASE_URL")
    base = {"base_url": (url if "://" in url else f"http://{url}").rstrip("/")} if url else {}
    unsigned = base | {"skip_signature": True, "credential_provider": no_credentials}
    if emulator:
        return [unsigned]
    if token := variables.get("GOOGLE_BEARER_TOKEN"):
        return [base | {"credential_provider": lambda: {"token": token, "expires_at": None}}]
    has_keys = any(name in variables for name in _KEYS) or os.path.isfile(_gcloud_login())
    return [base, unsigned] if has_keys or "GCE_METADATA_HOST" in variables else [unsigned]


def _gcloud_login() -> str:
    """Where obstore looks for the result of `gcloud auth application-default login`."""
    home, folder = ("APPDATA", "gcloud") if os.name == "nt" else ("HOME", ".config/gcloud")
    name = os.path.join(os.environ.get(home, ""), folder, "application_default_credentials.json")
    return name if home in os.environ else ""
