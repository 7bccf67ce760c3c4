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
from tilerestore.prepare.psf_files import Psf, acquisition_of, is_spec, load_psf
from tilerestore.psf.kernel import kernel_digest
from tilerestore.psf.models import model_psf
from tilerestore.psf.spec import model_name


@dataclasses.dataclass(frozen=True)
class Recorded:
    """What version 1 would have recorded of a request."""

    records: list[dict[str, Any]]
    is_outdated: bool
    """Whether the same options give another kernel today."""


def recorded_for_channel(
    record: Mapping[str, Any], stored: Mapping[str, Any], psf: Any, info: ImageInfo, channel: int
) -> tuple[dict[str, Any], bool]:
    """`record` with the `psf` and `psf_sha256` of version 1, and whether that PSF is outdated.

    Its hash was of every bit, which another CPU does not repeat. So where `stored` names the same
    formula, its hash is taken on trust.
    """
    try:
        with collect_warnings():
            old = None if psf is None else _load(psf, info, channel)
    except InputError:
        old = None
    if old is None:
        return dict(record), False
    digest = hashlib.sha256(repr(old.kernel.shape).encode() + old.kernel.tobytes()).hexdigest()
    if isinstance(psf, str) and is_spec(psf) and stored.get("psf") == old.description:
        digest = stored["psf_sha256"]
    is_outdated = kernel_digest(old.kernel) != record["psf_sha256"]
    return {**record, "psf": old.description, "psf_sha256": digest}, is_outdated


def recorded(
    records: Sequence[Mapping[str, Any]],
    stored: Sequence[Mapping[str, Any]],
    settings: Settings,
    info: ImageInfo,
) -> Recorded:
    """The same for the records of all channels. `stored` is empty if nothing was fitted yet."""
    recipes = settings.recipes(info)
    restored = [c for c in range(len(recipes)) if not info.channel(c).is_alpha] or [0]
    # An alpha channel has the record of the first channel that is restored.
    channels = (c if c in restored else restored[0] for c in range(len(recipes)))
    each = [
        recorded_for_channel(record, stored[c] if c < len(stored) else {}, recipes[c].psf, info, c)
        for record, c in zip(records, channels, strict=False)
    ]
    return Recorded([record for record, _ in each], any(outdated for _, outdated in each))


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
