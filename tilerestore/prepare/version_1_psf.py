"""The kernels that format version 1 made of a `psf`, so that what it stored is still recognised.

It did not clean a raw bead, cut a widefield cone short, and its microscopes were paraxial unless
the indices differed. The kernel's hash is in unfinished jobs, in saved models and in the name of a
batch's shared model.
"""

import dataclasses
import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

from tilerestore.errors import InputError, collect_warnings, warn
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.options.settings import Settings
from tilerestore.prepare.psf_files import Psf, acquisition_of, load_psf
from tilerestore.psf.models import model_psf
from tilerestore.psf.spec import model_name


def record_of(psf: Any, info: ImageInfo, channel: int) -> dict[str, str]:
    """The `psf` and `psf_sha256` that version 1 recorded. Empty if it refused this PSF."""
    if psf is None:
        return {}
    try:
        with collect_warnings():
            old = _load(psf, info, channel)
    except InputError:
        return {}
    digest = hashlib.sha256(repr(old.kernel.shape).encode() + old.kernel.tobytes())
    return {"psf": old.description, "psf_sha256": digest.hexdigest()}


def records_of(
    records: Sequence[Mapping[str, Any]], settings: Settings, info: ImageInfo
) -> list[dict[str, Any]]:
    """Each channel's record of what its fit is asked for, with version 1's PSF in it."""
    recipes = settings.recipes(info)
    restored = [c for c in range(len(recipes)) if not info.channel(c).is_alpha] or [0]
    # An alpha channel has the record of the first channel that is restored.
    channels = (c if c in restored else restored[0] for c in range(len(recipes)))
    return [
        {**record, **record_of(recipes[c].psf, info, c)}
        for record, c in zip(records, channels, strict=False)
    ]


def warn_of_old_psf(subject: str, remedy: str) -> None:
    warn(
        f"{subject} keeps the PSF as an earlier release made it: paraxial, cut short, or from a "
        f"raw bead that was not cleaned. To use the corrected PSF, {remedy}."
    )


def _load(psf: Any, info: ImageInfo, channel: int) -> Psf:
    loaded = load_psf(psf, info, channel, clean=False)
    if not isinstance(psf, str) or model_name(loaded.description) not in ("widefield", "confocal"):
        return loaded
    indices = {float(index) for index in re.findall(r",n[is]=([^,]+)", loaded.description)}
    if len(indices) == 1 and not re.search(r"model\s*=", psf.lower()):
        psf = f"{psf}{',' if ':' in psf else ':'}model=born-wolf"
    return model_psf(psf, dataclasses.replace(acquisition_of(info, channel), whole_cone=False))
