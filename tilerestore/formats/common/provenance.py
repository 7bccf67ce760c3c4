"""The line in `tilerestore info` that says how one of our outputs was made."""

from collections.abc import Mapping
from typing import Any

PROVENANCE_TAG = "TILERESTORE_PROVENANCE"


def provenance_facts(provenance: Mapping[str, Any]) -> dict[str, str]:
    if "software" not in provenance:
        return {}
    software, method, psf = (provenance.get(key) for key in ("software", "method", "psf"))
    return {"made by": f"{software}, {method}, PSF {psf}"}
