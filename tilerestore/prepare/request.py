"""What each channel's fit is asked for: its PSF, method and options."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilerestore.core.planes import Array
from tilerestore.core.units import shape_text
from tilerestore.core.windows import Shape
from tilerestore.errors import InputError, collect_warnings, warn
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.options.settings import Recipe, Settings
from tilerestore.options.table import COMMON_OPTIONS, option_text
from tilerestore.options.values import FLAW_KINDS
from tilerestore.prepare.grid_files import layout_of, with_period
from tilerestore.prepare.psf_files import load_psf
from tilerestore.psf.field import PsfField
from tilerestore.psf.kernel import kernel_digest, with_axes
from tilerestore.psf.models import Psf

AUTO = "auto"
AXIS_NAMES = {"t": "time", "c": "channels", "z": "z"}


@dataclass(frozen=True, eq=False)
class Request:
    """The PSF, method and options for one channel's fit."""

    kernel: Array
    psf: str
    method: str
    options: Mapping[str, Any]
    optics: str | None = None
    """The spec of `kernel`, if the file's optics gave it as the start of an estimate."""
    field: PsfField | None = None
    """The PSF at each place, if a grid was given. `kernel` is then its mean."""

    @classmethod
    def of(cls, psf: Psf, method: str, options: Mapping[str, Any]) -> "Request":
        field = psf if isinstance(psf, PsfField) else None
        return cls(psf.kernel, psf.description, method, options, field=field)

    @property
    def is_blind(self) -> bool:
        return self.psf == AUTO

    @property
    def psf_fit(self) -> str:
        """A method that is asked for by name stays the method of its paper."""
        usual = "guard" if self.method == AUTO else "off"
        return self.options.get("psf_fit", "refine" if "psf_grid" in self.options else usual)

    @property
    def repair(self) -> tuple[str, ...]:
        return self.options.get("repair", FLAW_KINDS if self.method == AUTO else ("none",))

    @property
    def method_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name not in COMMON_OPTIONS}

    def examines_as(self, other: "Request") -> bool:
        """Whether two requests for the same PSF would make the same of it."""
        scales = {request.options.get("psf_scale", 1) for request in (self, other)}
        return len(scales) == 1 and (self.is_blind or self.psf_fit == other.psf_fit)

    def record(self) -> dict[str, Any]:
        if self.field:
            digest = kernel_digest(self.field.stack, repr(layout_of(self.field.lattice)))
        else:
            digest = kernel_digest(self.kernel)
        options = {name: option_text(value) for name, value in sorted(self.options.items())}
        return {"psf": self.psf, "psf_sha256": digest, "method": self.method} | options


def requests_of(settings: Settings, info: ImageInfo) -> list[Request]:
    """Load and validate each channel's PSF and options. No pixel of the image is read."""
    recipes = {
        channel: recipe
        for channel, recipe in enumerate(settings.recipes(info))
        if not info.channel(channel).is_alpha or all(c.is_alpha for c in info.channels)
    }
    requests: dict[int, Request] = {}
    for channel, recipe in recipes.items():
        if not recipe.is_blind:
            psf = given_psf(recipe, info, channel)
            requests[channel] = Request.of(psf, recipe.method, recipe.options)
    is_stack = "z" in info.axes and "z" not in info.guessed and info.shape[2] > 1
    ndim = next((request.kernel.ndim for request in requests.values()), 3 if is_stack else 2)
    for channel, recipe in recipes.items():
        if recipe.is_blind:
            requests[channel] = _blind_request(recipe, info, channel, ndim)
    first = requests[min(requests)]
    if any(request.kernel.ndim != first.kernel.ndim for request in requests.values()):
        raise InputError("Some channels' PSFs are 2-D and some 3-D. Give them all the same kind.")
    check_depth(first.kernel.shape, info)
    for request in requests.values():
        _check_grid(request)
    return [requests.get(channel, first) for channel in range(info.shape[1])]


def given_psf(recipe: Recipe, info: ImageInfo, channel: int) -> Psf:
    psf = load_psf(recipe.psf, info, channel)
    if isinstance(psf, PsfField) and (period := recipe.options.get("psf_period")):
        return replace(psf, lattice=with_period(psf.lattice, period))
    return psf


def _check_grid(request: Request) -> None:
    counts = request.options.get("psf_grid")
    if counts is None:
        if "psf_period" in request.options and not request.field:
            raise InputError("--psf-period repeats a grid. Add --psf-grid, or give one as --psf.")
    elif request.field:
        raise InputError("The PSF is a grid already. Leave --psf-grid out, or give one PSF.")
    elif not request.is_blind and request.psf_fit != "refine":
        raise InputError("--psf-grid refines the PSF in each cell. Leave --psf-fit out.")
    elif counts != AUTO and len(counts) > request.kernel.ndim:
        raise InputError(
            "--psf-grid has a count along z, but the PSF is 2-D. Give rows and columns, such as"
            " 4x4, or name the z axis with --axes."
        )


def _blind_request(recipe: Recipe, info: ImageInfo, channel: int, ndim: int) -> Request:
    optics = _recorded_optics(info, channel)
    if optics is None or optics.kernel.ndim != ndim:
        return Request(with_axes(np.ones((1, 1)), ndim), AUTO, recipe.method, recipe.options)
    return Request(optics.kernel, AUTO, recipe.method, recipe.options, optics.description)


def _recorded_optics(info: ImageInfo, channel: int) -> Psf | None:
    """The PSF of the microscope that the file describes, if it describes one well enough."""
    light = info.channel(channel)
    scanned = light.pinhole_um or light.modality in ("confocal", "spinning-disk", "two-photon")
    with collect_warnings(), contextlib.suppress(InputError):  # It is only a start.
        return load_psf("confocal" if scanned else "widefield", info, channel)
    return None


def check_depth(psf_shape: Shape, info: ImageInfo) -> None:
    if len(psf_shape) == 3 and "z" not in info.axes:
        raise InputError(
            f"The PSF is 3-D ({shape_text(psf_shape)}), but the image's axes are"
            f" {info.axes.upper()}. Give a 2-D PSF, or name the z axis with --axes."
        )


def explain_guesses(info: ImageInfo, ndim: int) -> None:
    """Warn if a 3-D PSF is about to mix planes along axes that had to be guessed."""
    if ndim == 3 and (guessed := [a for a in info.guessed if info.shape["tcz".index(a)] > 1]):
        taken = ", ".join(f"{info.shape['tcz'.index(a)]} as {AXIS_NAMES[a]}" for a in guessed)
        warn(
            f"The file does not name all its axes. They were taken as {info.axes.upper()}"
            f" ({taken}), and the 3-D PSF mixes planes along z. If that is wrong, give --axes."
        )
