"""Make a PSF: from a model, or by measuring beads, an edge or any picture in a file or an array."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilerestore.calibration import beads, edge
from tilerestore.calibration.bead_grid import psfs_from_beads
from tilerestore.calibration.blind import TOO_LITTLE, no_blur
from tilerestore.calibration.survey import Picture, Pixels
from tilerestore.core.units import shape_text, window_text
from tilerestore.core.windows import Shape, Window, origin_of, shape_of, shift
from tilerestore.errors import InputError, warn
from tilerestore.formats.base import Source
from tilerestore.formats.registry import open_source
from tilerestore.jobs.array import source_of
from tilerestore.options import table, values
from tilerestore.options.settings import Settings, channel_index, parse_region
from tilerestore.prepare.channel import examine
from tilerestore.prepare.grid_files import with_period
from tilerestore.prepare.psf_files import acquisition_of, voxel_of
from tilerestore.prepare.psf_grid import PSFGrid
from tilerestore.prepare.psf_result import PsfResult
from tilerestore.prepare.request import requests_of
from tilerestore.psf.depth import model_by_depth
from tilerestore.psf.field import PsfField, field_of
from tilerestore.psf.lattice import Lattice
from tilerestore.psf.measures import mtf_figures
from tilerestore.psf.models import Psf
from tilerestore.psf.spec import Acquisition
from tilerestore.psf.units import Voxel, parse_voxel
from tilerestore.storage.locations import Location
from tilerestore.storage.urls import locate
from tilerestore.tiling.planes import SourcePlane
from tilerestore.tiling.sampler import Sampler, model_counts
from tilerestore.tiling.steps import NO_STEPS


def from_model(spec: str, like: Any, voxel_size: Any, **selection: Any) -> PsfResult | PSFGrid:
    if not isinstance(spec, str):
        raise InputError(f"The spec is {spec!r}. Give text such as gaussian:2.")
    files: Sequence[Location] = ()
    if like is None:
        for name, value in selection.items():
            if value is not None:
                raise InputError(f"--{name} describes an image. Add --like, or leave it out.")
        known = Acquisition(_voxel(voxel_size))
    else:
        with _selected(like, voxel_size, **selection) as part:
            known = acquisition_of(part.source.info, part.window[1].start)
            known, files = replace(known, voxel=part.voxel), part.files
    psf = model_by_depth(spec, known)
    return _result(psf, {}, [psf.description], files)


def from_image(image: Any, psf_grid: Any, psf_period: Any, **selection: Any) -> PsfResult | PSFGrid:
    """The PSF that a restoration of the image would estimate for one channel."""
    settings = Settings.of({"psf_grid": psf_grid, "psf_period": psf_period})
    with _selected(image, **selection, all_times=True) as part:
        info, channel = part.source.info, part.window[1].start
        request = requests_of(settings, info)[channel]
        counts = model_counts(info, request.kernel.ndim)
        sampler = Sampler([part.source], counts, NO_STEPS, info.dtype)
        place, ndim = (0, channel, 0), request.kernel.ndim
        found = no_blur(ndim, TOO_LITTLE)
        if sample := sampler.sample(place, request.kernel.shape):
            found = examine(sample, request, sampler.planes(place, ndim)).blur
    psf, measurements = replace(found.psf, voxel=part.voxel), {"uncertainty": found.uncertainty}
    return _result(psf, measurements, [psf.description, found.remark], part.files)


def from_beads(
    image: Any, size: Any, psf_grid: Any, psf_period: Any, **selection: Any
) -> PsfResult | PSFGrid:
    grid = table.parse({"psf_grid": psf_grid, "psf_period": psf_period})
    with _selected(image, **selection) as part:
        picture = part.picture()
        if part.files and len(picture.shape) == 3 and "z" in part.source.info.guessed:
            warn(f"Took the unnamed axis of {part.name} for z. If it is not, name it with --axes.")
        if grid:
            return _bead_grid(part, grid, _sides(size, len(picture.shape)))
        with part.named_in_errors():
            found = beads.psf_from_beads(picture, _sides(size, len(picture.shape)))
    used = f"{found.used} bead{'s' * (found.used != 1)}"
    left_out = f"; left out: {beads.tally(found.rejected)}" if found.rejected else ""
    measurements = {"beads_used": found.used, "beads_rejected": dict(+found.rejected)}
    findings = [f"Averaged {used}{left_out}"]
    description = f"{used} of {part.name}"
    return PsfResult(found.kernel, description, part.voxel, measurements, findings, part.files)


def _bead_grid(part: "_Selection", options: Mapping[str, Any], size: Shape | None) -> PSFGrid:
    picture, counts = part.picture(), options.get("psf_grid", "auto")
    ndim = len(picture.shape)
    if (
        counts == "auto"
        or len(counts) > ndim
        or min(np.divide(picture.shape[-len(counts) :], counts)) < 8
    ):
        raise InputError(
            f"For beads, give --psf-grid as counts that suit the {shape_text(picture.shape)} pixels"
            f" of {part.name}, such as 3x3."
        )
    lattice = Lattice.centred((1, *counts)[-ndim:], picture.shape, (None,) * ndim)
    nodes = with_period(lattice.moved(origin_of(part.window)[-ndim:]), options.get("psf_period"))
    with part.named_in_errors():
        cells = psfs_from_beads(picture, lattice, size)
    used = [cell.psf.used for cell in cells]
    findings = [f"Averaged {min(used)} to {max(used)} beads for each of {len(cells)} nodes"]
    if borrowing := sum(cell.borrows for cell in cells):
        findings.append(f"{borrowing} had too few in their own cells, and took beads from around")
    name = f"grid of {shape_text(counts)}, from beads of {part.name}"
    field = field_of([cell.psf.kernel for cell in cells], nodes, name, part.voxel)
    return PSFGrid._of(
        field, {"beads_used": np.reshape(used, counts).tolist()}, findings, part.files
    )


def _result(
    psf: Psf, measurements: Mapping[str, Any], findings: Sequence[str], files: Sequence[Location]
) -> PsfResult | PSFGrid:
    if isinstance(psf, PsfField):
        return PSFGrid._of(psf, measurements, findings, files)
    return PsfResult(psf.kernel, psf.description, psf.voxel, measurements, findings, files)


def from_edge(image: Any, **selection: Any) -> PsfResult:
    with _selected(image, **selection) as part:
        picture = part.picture()
        if len(picture.shape) == 3:
            raise InputError(
                f"An edge is measured in one plane, and {part.name} has {picture.shape[0]}. "
                f"Pick the sharpest, as in --region z={part.source.info.shape[2] // 2}."
            )
        with part.named_in_errors():
            found = edge.psf_from_edge(picture)
    box = (*part.window[:3], *shift(found.edge.window, origin_of(part.window[3:])))
    angle, region = found.edge.angle, window_text(box, "yx")
    mtf, half = mtf_figures(found.rings.mtf)
    findings = [
        f"Edge at {angle:.1f} degrees in {region}",
        "MTF by cycles/pixel: " + ", ".join(f"{f:g}: {value:.3f}" for f, value in mtf.items()),
        f"MTF at Nyquist: {mtf[0.5]:.3f}" + (f"; MTF50: {half:.3f} cycles/pixel" if half else ""),
    ]
    measurements = {"angle": angle, "region": region, "mtf": mtf, "mtf50": half}
    description = f"an edge of {part.name}"
    return PsfResult(found.kernel, description, part.voxel, measurements, findings, part.files)


@dataclass(frozen=True)
class _Selection:
    """The part of an image to measure: a window in one time point and one channel."""

    name: str
    source: Source
    window: Window
    voxel: Voxel
    files: Sequence[Location]
    """Empty for an array."""

    def picture(self) -> Picture:
        fixed = 3 if shape_of(self.window)[2] == 1 else 2
        plane = SourcePlane(self.source, origin_of(self.window[:fixed]))

        def read(window: Window) -> Pixels:
            pixels, valid = plane.read(shift(window, origin_of(self.window[fixed:])))
            return np.where(True if valid is None else valid, pixels, np.nan).astype(np.float32)

        return Picture(shape_of(self.window[fixed:]), read)

    @contextlib.contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if self.files:
                error.args = (f"{self.name}: {error}",)
            raise


@contextlib.contextmanager
def _selected(
    image: Any,
    voxel_size: Any,
    channel: Any,
    axes: Any,
    series: Any,
    region: Any = None,
    all_times: bool = False,
) -> Iterator[_Selection]:
    stated, reading = _voxel(voxel_size), table.parse({"axes": axes, "series": series})
    source: Source
    with contextlib.ExitStack() as stack:
        if isinstance(image, str | os.PathLike):
            source = opened = stack.enter_context(contextlib.closing(open_source(image, **reading)))
            name, files = locate(image).name, opened.files()
        elif series is not None:
            raise InputError("--series picks an image in a file. Leave it out for an array.")
        else:
            source, name, files = source_of(image, axes), "the array", []
        window = _window(source, name, region, channel, all_times)
        z, y, x = (own or known for own, known in zip(stated, voxel_of(source.info), strict=True))
        yield _Selection(name, source, window, (z, y, x), files)


def _window(
    source: Source, name: str, region: Any, channel: int | str | None, all_times: bool
) -> Window:
    times, channels, *space = parse_region(region, source.info)
    if channel is not None:
        index = channel_index(channel, source.info)
        channels = slice(index, index + 1)
    if channels.stop - channels.start > 1:
        warn(f"Used channel {channels.start} of {name}. Pick another with --channel.")
    if times.stop - times.start > 1 and not all_times:
        warn(
            f"Used time point {times.start} of {name}. Pick another with --region t=N; "
            "if these are the planes of a stack, name the axes with --axes."
        )
    return (*(slice(s.start, s.start + 1) for s in (times, channels)), *space)


def _voxel(size: Any) -> Voxel:
    return parse_voxel(None if size is None else ",".join(map(str, values.items(size))))


def _sides(size: Any, ndim: int) -> tuple[int, ...] | None:
    if size is None:
        return None
    try:
        sides = values.tile(size)
    except ValueError:
        sides = ()
    if len(sides) not in (1, ndim) or min(sides) < 5:
        axes = ",".join("zyx"[-ndim:])
        raise InputError(f"--size is {size!r}. Give 5 pixels or more: one side, or {axes}.")
    return sides * (ndim // len(sides))
