"""Saving a fitted model, and using one on another image."""

import hashlib
import json
import math
from typing import Any

from tilerestore.core.units import shape_text
from tilerestore.errors import InputError, warn
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.methods import stored
from tilerestore.options.settings import Settings
from tilerestore.options.table import flag, option_text
from tilerestore.prepare import version_1_psf
from tilerestore.prepare.request import Request, check_depth, given_psf
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate
from tilerestore.tiling.model import Model

FORMAT = "tilerestore-model"
VERSION = 2
"""Version 2 only adds stored classes, so version 1 is read as it is."""


def document_of(model: Model) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "counts": model.counts,
        "recipes": model.recipes,
        "restorers": stored.encode(model.restorers),
    }


def model_from(document: Any, name: str) -> Model:
    try:
        if document["format"] != FORMAT:
            raise KeyError("format")
        if document["version"] > VERSION:
            raise InputError(f"{name} is from a newer tilerestore. Upgrade to use it.")
        restorers = stored.decode(document["restorers"])
        if len(restorers) != math.prod(document["counts"]):
            raise KeyError("restorers")
        counts, recipes = tuple(document["counts"]), tuple(document["recipes"])
        return Model(counts, restorers, recipes, _digest(document))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{name} is not a model. Make one with --save-model.") from error


def digest_of(model: Model) -> str:
    """Part of an unfinished job's identity. A stored model's digest is that of its document.

    Encoding the model again would not do: a class that gained a field would change the digest.
    """
    return model.digest or _digest(document_of(model))


def _digest(document: Any) -> str:
    return hashlib.sha256(json.dumps(document).encode()).hexdigest()


def save_model(model: Model, path: str | Location) -> None:
    locate(path).write(json.dumps(document_of(model), allow_nan=False).encode())


def read_model(path: str | Location) -> Model:
    file = locate(path)
    try:
        document = json.loads(file.read())
    except OSError as error:
        raise InputError(
            f"Cannot read the model {file}: {error.strerror or error}. Check the path."
        ) from error
    except ValueError:
        document = None
    return model_from(document, str(file))


def given_model(settings: Settings, info: ImageInfo, model: Model | None = None) -> Model | None:
    """Return the batch's shared model or the `--model` file, checked against the image."""
    if model is None and settings.model:
        model = read_model(settings.model)
    if model is None:
        return None
    pairs = zip(model.counts, info.shape, strict=False)
    if model.counts[1] != info.shape[1] or any(count not in (1, size) for count, size in pairs):
        raise InputError(
            f"The model is for {shape_text(model.counts)} time points, channels and planes, and"
            f" the image has {shape_text(info.shape[:3])}. Fit a model on an image like it."
        )
    check_depth(model.halo, info)
    _check_agreement(model, settings, info)
    for fitted in model.describe():
        if fitted["method"] == "copy" and not info.channel(fitted["channel"]).is_alpha:
            warn(f"Channel {fitted['channel']} is copied: it was blank when the model was fitted.")
    return model


def _check_agreement(model: Model, settings: Settings, info: ImageInfo) -> None:
    """Options given with `--model` have no effect, so they must match those it was fitted with."""
    named_method = "method" in settings.restoration
    for channel, (recipe, saved) in enumerate(
        zip(settings.recipes(info), model.recipes, strict=True)
    ):
        if info.channel(channel).is_alpha:
            continue
        asked = {name: option_text(value) for name, value in recipe.options.items()}
        if named_method:
            asked["method"] = recipe.method
        if not recipe.is_blind:
            psf = given_psf(recipe, info, channel)
            asked["psf_sha256"] = Request.of(psf, "", {}).record()["psf_sha256"]
            if asked["psf_sha256"] != saved.get("psf_sha256"):
                old, is_outdated = version_1_psf.recorded_for_channel(
                    asked, saved, recipe.psf, info, channel
                )
                asked["psf_sha256"] = old["psf_sha256"]
                if is_outdated and asked["psf_sha256"] == saved.get("psf_sha256"):
                    version_1_psf.warn_of_old_psf("The model", "fit a new one")
        for name, value in asked.items():
            if saved.get(name) != value:
                raise InputError(
                    "The model was fitted with another"
                    f" {flag(name.removesuffix('_sha256'))}. Leave that out, or fit a new model."
                )
