"""Saving a fitted model, and using one on another image."""

import json

from tilerestore.errors import InputError, warn
from tilerestore.fitting import Request, check_depth
from tilerestore.formats.metadata import ImageInfo
from tilerestore.formats.storage import Location, locate
from tilerestore.options import Settings, flag, option_text
from tilerestore.psf_files import load_psf
from tilerestore.tiling.model import Model
from tilerestore.units import shape_text


def save_model(model: Model, path: str | Location) -> None:
    locate(path).write(json.dumps(model.to_json(), allow_nan=False).encode())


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
    return Model.from_json(document, str(file))


def given_model(settings: Settings, info: ImageInfo, model: Model | None = None) -> Model | None:
    """A batch's model or that of `--model`, checked against the image and the other options."""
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
    """An option beside `--model` can change nothing, so it must say what the model was told."""
    named_method = "method" in settings.restoration
    for channel, (recipe, saved) in enumerate(
        zip(settings.recipes(info), model.recipes, strict=True)
    ):
        if info.channel(channel).is_alpha:
            continue
        asked = {name: option_text(value) for name, value in recipe.options.items()}
        if named_method:
            asked["method"] = recipe.method
        if recipe.psf is not None:
            kernel = load_psf(recipe.psf, info, channel).kernel
            asked["psf_sha256"] = Request(kernel, "", "", {}).record()["psf_sha256"]
        for name, value in asked.items():
            if saved.get(name) != value:
                raise InputError(
                    "The model was fitted with another"
                    f" {flag(name.removesuffix('_sha256'))}. Leave that out, or fit a new model."
                )
