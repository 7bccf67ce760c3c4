"""Fitted models as JSON, so that a stored one is data and never code."""

import base64
import dataclasses
import math
import zlib
from pkgutil import resolve_name
from typing import Any

import numpy as np

from tilerestore.core.stored import Stored

# By stored name: where the class lives now, and the stored names of its fields, in their order.
# The stored names are the model format and never change. The classes may move and be renamed.
STORED_NAMES = {
    "Noise": (
        "estimation.noise:Noise",
        "variance gain offset read_variance floor saturation colour",
    ),
    "Scene": ("estimation.spectrum:Scene", "noise mean levels aspect"),
    "Identity": ("methods.identity:Identity", "ndim"),
    "Linear": ("methods.linear.restorer:Linear", "response reach border rank saturation"),
    "Nonnegative": ("methods.linear.variants:Nonnegative", "inner"),
    "LogDomain": ("methods.linear.variants:LogDomain", "inner knee noise"),
    "MarkovScene": ("methods.linear.markov:MarkovScene", "noise mean variance correlation"),
    "WienerResponse": ("methods.linear.design:WienerResponse", "scene psf weight"),
    "MarkovResponse": ("methods.wiener:MarkovResponse", "scene psf weight"),
    "ClsResponse": ("methods.cls:ClsResponse", "scene psf gamma"),
    "GeometricMeanResponse": (
        "methods.geometric_mean:GeometricMeanResponse",
        "scene psf alpha beta weight",
    ),
    "TruncatedInverse": ("methods.pseudoinverse:TruncatedInverse", "scene psf cutoff"),
    "DeltaInverse": ("methods.pseudoinverse:DeltaInverse", "ndim"),
    "CirculantInverse": (
        "methods.pseudoinverse:CirculantInverse",
        "otherwise shape grid background cutoff",
    ),
    "ConstantBorder": ("methods.linear.border.choice:ConstantBorder", "level ndim"),
    "ExtrapolatedBorder": (
        "methods.linear.border.choice:ExtrapolatedBorder",
        "order reach level holes",
    ),
    "OptimalBorder": ("methods.linear.border.cells:OptimalBorder", "scene psf depth in_boxes"),
    "Sar": ("methods.sar.restorer:Sar", "inverse model"),
    "LightInverse": ("methods.sar.restorer:LightInverse", "linear grid probe"),
    "BlockGrid": ("methods.sar.blocks:BlockGrid", "cell band"),
    "Restraint": ("methods.sar.overlap:Regularisation", "noise largest_gain"),
    "SpectrumMixture": ("methods.sar.mixture:SpectrumMixture", "variances shares filters passed"),
    "BlockFields": (
        "methods.sar.per_block:BlockFields",
        "grid offsets response power noise typical restraint noise_variance error",
    ),
    "RichardsonLucy": (
        "methods.richardson_lucy.method:RichardsonLucy",
        "psf margin iterations sieve light surplus noise skirt remarks",
    ),
    "Light": (
        "methods.richardson_lucy.steps:LightLevels",
        "background lowest mean shift dark_sigma saturation",
    ),
    "Range": ("methods.iterative.ranges:Range", "low high centre knee"),
    "Bounded": (
        "methods.bounded.method:Bounded",
        "psf margin iterations scene weight limits saturation",
    ),
    "Moments": (
        "methods.moments.method:Moments",
        "psf margin iterations limits noise saturation pulls order weighting distribution",
    ),
    "Mix": ("methods.auto.mix:Mix", "parts weights noise reason options factor"),
    "Ground": ("estimation.ground:Ground", "level lowest"),
    "Grounded": ("methods.auto.grounded:Grounded", "inner ground noise reason options"),
    "SparseBlend": ("methods.auto.blend:SparseBlend", "inner sparse ground step"),
    "Flaws": ("estimation.flaws.repair:Flaws", "fill spikes ceiling stripes"),
    "SpikeTest": ("estimation.flaws.spikes:SpikeTest", "variance slope dark sharpness"),
    "Stripes": ("estimation.flaws.stripes:Stripes", "axis width limit share size"),
    "Repaired": ("methods.repaired:Repaired", "inner flaws"),
    "Verified": ("methods.verified:Verified", "inner share findings"),
    "Lattice": ("psf.lattice:Lattice", "nodes periods"),
    "Varying": ("methods.varying:Varying", "parts lattice shares"),
    "GlareGuard": ("methods.auto.version_1:GlareGuard", "inner level sigma reach"),
}
_NAME_OF_CLASS = {f"tilerestore.{path}": name for name, (path, _) in STORED_NAMES.items()}


def encode(value: Any) -> Any:
    if isinstance(value, Stored):
        kind = type(value)
        name = _NAME_OF_CLASS[f"{kind.__module__}:{kind.__name__}"]
        fields = _fields(name, kind).items()
        return {"type": name} | {key: encode(getattr(value, field)) for key, field in fields}
    if isinstance(value, np.ndarray):
        data = base64.b64encode(zlib.compress(value.tobytes(), 1)).decode()
        return {"type": "array", "dtype": value.dtype.str, "shape": list(value.shape), "data": data}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    return value


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, list):
        return tuple(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if value["type"] == "array":
        data = zlib.decompress(base64.b64decode(value["data"]))
        return np.frombuffer(data, value["dtype"]).reshape(value["shape"]).copy()
    if value["type"] == "float":
        return float(value["value"])
    kind = resolve_name(f"tilerestore.{STORED_NAMES[value['type']][0]}")
    fields = _fields(value["type"], kind)
    return kind(**{fields[key]: decode(item) for key, item in value.items() if key != "type"})


def _fields(name: str, kind: type) -> dict[str, str]:
    """The name that each stored field has in the class."""
    attributes = [field.name for field in dataclasses.fields(kind)]
    return dict(zip(STORED_NAMES[name][1].split(), attributes, strict=True))
