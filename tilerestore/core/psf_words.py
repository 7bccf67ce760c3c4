"""A PSF's spec as a person would say it. Reports and saved models keep the exact spec."""

import re

_MODELS = {
    "delta": ("none (noise removal only)", ""),
    "gaussian": ("Gaussian", "sigma"),
    "motion": ("motion blur", "length"),
    "defocus": ("defocus disc", "radius"),
    "airy": ("Airy disc", "radius"),
    "sinc2": ("rectangular aperture", "radius"),
    "turbulence": ("turbulence", "FWHM"),
    "moffat": ("Moffat", "FWHM"),
    "mtf": ("Gaussian", "MTF at Nyquist"),
    "widefield": ("widefield", ""),
    "confocal": ("confocal", ""),
    "spinning-disk": ("spinning disk", ""),
    "lightsheet": ("light sheet", ""),
}
"""Each model's name in words, and the name of its first value."""
_LABELS = {
    "na": "NA",
    "wavelength": "emission",
    "ni": "immersion index",
    "ns": "sample index",
    "dxy": "pixel size",
    "dz": "z step",
}
_UNITS = {"sigma": " px", "length": " px", "radius": " px", "FWHM": " px", "angle": " degrees"}
_OMITTED = ("size", "quadrature", "model")
"""These say how the kernel was computed, not what the blur is."""


def psf_in_words(spec: str) -> str:
    """`gaussian:2,size=17,17` becomes `Gaussian (sigma 2 px)`. A file's name stays as it is."""
    model, _, arguments = spec.partition(":")
    if model not in _MODELS:
        return spec
    name, first = _MODELS[model]
    phrases = []
    for argument in filter(None, re.split(r",(?=\w+=)", arguments)):
        key, _, values = argument.rpartition("=")
        if (key := key or first) not in _OMITTED:
            amounts = (_amount(value, _UNITS.get(key, "")) for value in values.split(","))
            phrases.append(f"{_LABELS.get(key, key)} {' x '.join(amounts)}")
    return f"{name} ({', '.join(phrases)})" if phrases else name


def short_spec(description: str) -> str:
    """A spec without the arguments that only say how its kernel was computed."""
    return re.sub(r",(size|quadrature)=[\d,]*\d", "", description)


def _amount(value: str, unit: str) -> str:
    if value[-1:].isalpha():
        return re.sub(r"(?<=[\d.])(?=[^\W\d]+$)", " ", value)
    return value + unit
