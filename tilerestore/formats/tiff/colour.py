"""What the samples of a TIFF pixel mean, and the tags that say so."""

from dataclasses import replace

import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, SAMPLEFORMAT

from tilerestore.formats.common.limits import indexed_colour, not_intensities
from tilerestore.formats.common.metadata import RGB, Channel, ImageInfo

_COLOURS = {
    PHOTOMETRIC.RGB: RGB,
    PHOTOMETRIC.SEPARATED: ("cyan", "magenta", "yellow", "black"),
    PHOTOMETRIC.YCBCR: RGB,  # once decoded
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


def check_photometric(key: tifffile.TiffPage, has_display_table: bool, subject: object) -> None:
    """Refuse colours that are not intensities. A microscopy palette is only for display."""
    if key.photometric == PHOTOMETRIC.PALETTE:
        if not has_display_table:
            raise indexed_colour(subject)
    elif key.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB):
        raise not_intensities(subject, "L*a*b* colours", "Convert it to RGB first")
    elif key.photometric == PHOTOMETRIC.CFA:
        raise not_intensities(subject, "a camera's raw colour mosaic", "Demosaic it first")


def is_for_gdal(key: tifffile.TiffPage) -> bool:
    """Whether tifffile would fail, give luma and chroma for RGB, or give 0 for LERC's NaN."""
    is_ycbcr = key.photometric == PHOTOMETRIC.YCBCR
    if key.compression == COMPRESSION.JPEG:
        return key.shaped[0] > 1 and is_ycbcr
    if key.compression == COMPRESSION.OJPEG:
        return key.shaped[0] > 1 and key.photometric in _COLOURS
    if key.compression == COMPRESSION.LERC:
        return key.sampleformat == SAMPLEFORMAT.IEEEFP
    return is_ycbcr and key.compression not in tifffile.TIFF.IMAGE_COMPRESSIONS


def describe_samples(info: ImageInfo, key: tifffile.TiffPage) -> ImageInfo:
    """For an image whose channels are, or are made of, the samples of `key`."""
    samples = key.samplesperpixel
    colours = _COLOURS.get(key.photometric, ())  # type: ignore[call-overload]
    meanings: list[str | None] = [*colours] if len(colours) <= samples else []
    meanings += [None] * (samples - len(meanings))
    for place, extra in zip(range(samples - 1, 0, -1), reversed(key.extrasamples), strict=False):
        if extra in _ALPHAS:
            meanings[place] = "alpha"
    channels = tuple(Channel(interpretation=meaning) for meaning in meanings)
    return replace(
        info,
        samples=samples,
        channels=channels * (info.shape[1] // samples) if any(meanings) else (),
        associated_alpha=EXTRASAMPLE.ASSOCALPHA in key.extrasamples,
    )


def colour_tags(info: ImageInfo, samples: int) -> tuple[PHOTOMETRIC, list[EXTRASAMPLE]]:
    """The photometric interpretation and extra samples of pages with this many samples."""
    meanings = tuple(info.channel(c).interpretation for c in range(samples))
    photometric = PHOTOMETRIC.MINISWHITE if info.min_is_white else PHOTOMETRIC.MINISBLACK
    for candidate in (PHOTOMETRIC.RGB, PHOTOMETRIC.SEPARATED):
        if meanings[: len(_COLOURS[candidate])] == _COLOURS[candidate]:
            photometric = candidate
    alpha = EXTRASAMPLE.ASSOCALPHA if info.associated_alpha else EXTRASAMPLE.UNASSALPHA
    extras = meanings[len(_COLOURS.get(photometric, ("grey",))) :]
    return photometric, [alpha if m == "alpha" else EXTRASAMPLE.UNSPECIFIED for m in extras]
