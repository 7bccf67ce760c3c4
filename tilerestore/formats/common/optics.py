"""The optics of a microscope, from the words and numbers in which files record them."""

import math
import re
from typing import Any

from tilerestore.formats.common.metadata import Objective

_MODALITY_WORDS = {
    "two-photon": "multiphoton|twophoton|2photon|secondharmonic",
    "spinning-disk": "spinningdis[kc]|nipkow|sweptfield",
    "lightsheet": "spim|lightsheet",
    "brightfield": "brightfield|transmit|phasecontrast|dicontrast",
    "confocal": "confocal|laserscan",
    "widefield": "widefield",
}
"""The first match counts: a transmitted-light channel of a confocal is not confocal."""
_IMMERSIONS = {"sil": 1.406, "oil": 1.518, "glyc": 1.47, "water": 1.333, "air": 1.0, "dry": 1.0}


def modality_of(*words: object) -> str | None:
    """The modality that a file's terms name, such as "LaserScanningConfocalMicroscopy"."""
    text = " ".join(re.sub(r"[\W_]", "", str(word).lower()) for word in words if word)
    return next((name for name, terms in _MODALITY_WORDS.items() if re.search(terms, text)), None)


def immersion_index(medium: object) -> float | None:
    """The usual refractive index of a medium that a file only names."""
    name = "water" if medium == "W" else str(medium).lower()
    return next((index for word, index in _IMMERSIONS.items() if word in name), None)


def objective_named(name: str) -> Objective:
    """From a name such as "Plan-Neofluar 40x/1.30 Oil DIC", or just "Fluor 10X"."""
    found = re.search(r"(\d+(?:\.\d+)?)\s*[xX](?:\s*/\s*(\d+(?:\.\d+)?)\s*(\w*)|\b)", name)
    if found is None:
        return Objective()
    return Objective(positive(found[2]), immersion_index(found[3]), magnification=float(found[1]))


def pinhole_um(airy_units: Any, wavelength_nm: Any, lens: Objective) -> float | None:
    """`Channel.pinhole_um` from Airy units, which allow for the scan head's own magnification."""
    units, wavelength = positive(airy_units), positive(wavelength_nm)
    if not (units and wavelength and lens.na):
        return None
    return units * 1.22 * wavelength / 1000 / lens.na * (lens.magnification or 1)


def number(value: Any) -> float:
    """0 for what is missing or is not a finite number."""
    try:
        return float(value) if math.isfinite(float(value)) else 0.0
    except (TypeError, ValueError):
        return 0.0


def positive(value: Any) -> float | None:
    """None for what is missing, and for the 0 or -1 that files write for "unknown"."""
    return number(value) if number(value) > 0 else None


def display_range(low: Any, high: Any) -> tuple[float, float] | None:
    return (number(low), number(high)) if number(high) > number(low) else None
