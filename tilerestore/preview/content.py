"""Everything that a page shows, as the JSON that its script draws."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Patch
from tilerestore.core.units import window_text
from tilerestore.core.windows import shape_of
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.prepare.psf_files import voxel_of
from tilerestore.preview.blur_map import blur_map
from tilerestore.preview.diagnosis import (
    COLOURED,
    Diagnosis,
    ResidualImage,
    mtf_curves,
    residual_doubts,
)
from tilerestore.preview.layers import Layer
from tilerestore.preview.overview import OverviewImage
from tilerestore.preview.patches import PatchSite
from tilerestore.preview.pictures import DisplayRange, stack_views
from tilerestore.preview.selection import PageSelection, Pictures

RGB_COLOURS = ("ff0000", "00ff00", "0000ff")
RESIDUAL_RANGE = 4.0
"""The residual's display range, in multiples of the noise or of its own median if larger."""


@dataclass(frozen=True)
class ShownResult:
    """One method and strength, restored on the first few patches."""

    method: str
    label: str
    pictures: Pictures
    facts: list[tuple[str, str]] = field(default_factory=list)
    command: str | None = None
    remarks: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Content:
    selection: PageSelection
    results: Sequence[ShownResult]
    """The first is the user's own. It has every patch, sets the contrast and gives the residual."""
    diagnoses: Sequence[Diagnosis | None]
    grids: Sequence[Mapping[str, Any] | None]
    """For each layer whose blur changes: its nodes and widths, as the report has them."""
    with_residual: bool = True

    def to_json(self) -> dict[str, Any]:
        selection = self.selection
        inputs = [selection.inputs(spot) for spot in selection.spots]
        residuals = [self._residuals(number, patches) for number, patches in enumerate(inputs)]
        by_layer = zip(
            selection.layers, self.diagnoses, self.grids, zip(*residuals, strict=True), strict=True
        )
        z, _, x = voxel_of(selection.info)
        return {
            "rgb": self._is_rgb,
            "zStretch": z / x if z and x else 1,
            "overview": self._overview(selection.overview),
            "layers": [self._layer(*facts) for facts in by_layer],
            "spots": [self._spot(n, inputs[n], residuals[n]) for n in range(len(inputs))],
            "results": [
                {key: value for key, value in vars(result).items() if key != "pictures"}
                for result in self.results
            ],
        }

    @property
    def _is_rgb(self) -> bool:
        channels = [layer.channel for layer in self.selection.layers[:3]]
        return self.selection.info.is_rgb and channels == [0, 1, 2]

    def _scales(self, values: Sequence[Sequence[Array]]) -> list[DisplayRange]:
        """One for each layer. Red, green and blue share theirs, or colours would shift."""
        scales = [DisplayRange.spanning(groups) for groups in values]
        if self._is_rgb:
            scales[:3] = [
                DisplayRange.spanning([group for groups in values[:3] for group in groups])
            ] * 3
        return [
            DisplayRange(*scale[::-1]) if self.selection.info.min_is_white else scale
            for scale in scales
        ]

    def _overview(self, overview: OverviewImage) -> dict[str, Any]:
        pictures = overview.brightest
        scales = self._scales([[picture[np.isfinite(picture)]] for picture in pictures])
        return {
            "box": _box(overview.area),
            "share": overview.share,
            "planes": len(overview.planes),
            "pictures": list(map(DisplayRange.png, scales, pictures)),
        }

    def _residuals(self, number: int, inputs: Sequence[Patch]) -> list[ResidualImage | None]:
        spot = self.selection.spots[number]
        plane = spot.focus_in(len(inputs[0].pixels))
        centre = [spot.window[2].start + plane, *((s.start + s.stop) / 2 for s in spot.window[3:])]
        diagnoses = [d.at(centre) if d and self.with_residual else None for d in self.diagnoses]
        parts = zip(diagnoses, inputs, self.results[0].pictures[number], strict=True)
        return [
            diagnosis.residual(before, after, plane) if diagnosis else None
            for diagnosis, before, after in parts
        ]

    def _spot(
        self, number: int, inputs: Sequence[Patch], residuals: Sequence[ResidualImage | None]
    ) -> dict[str, Any]:
        spot, info = self.selection.spots[number], self.selection.info
        depth = len(inputs[0].pixels)
        planes, row = spot.planes(depth), _busiest_row(inputs, spot.focus_in(depth))
        masks = [
            stack_views(np.ones(p.pixels.shape, bool) if p.valid is None else p.valid, planes, row)
            for p in inputs
        ]
        tried = [result for result in self.results if number < len(result.pictures)]
        volumes = [[p.pixels for p in inputs], *(r.pictures[number] for r in tried)]
        views = [[stack_views(volume, planes, row) for volume in layers] for layers in volumes]
        scales = self._scales([[a[m], b[m]] for a, b, m in zip(*views[:2], masks, strict=True)])
        encoded = (list(map(DisplayRange.png, scales, layers, masks)) for layers in views)
        return {
            "box": _box(spot.window),
            "region": _region_text(spot, self.selection.layers[0], info),
            "reason": spot.reason,
            "z": spot.window[2].start,
            "depth": depth,
            "planes": planes,
            "focus": spot.focus_in(depth),
            "row": row,
            "holes": not all(mask.all() for mask in masks),
            "scales": scales,
            "before": next(encoded),
            "after": [next(encoded) if number < len(r.pictures) else None for r in self.results],
            "residuals": [residual and _residual(residual) for residual in residuals],
        }

    def _layer(
        self,
        layer: Layer,
        diagnosis: Diagnosis | None,
        grid: Mapping[str, Any] | None,
        residuals: Sequence[ResidualImage | None],
    ) -> dict[str, Any]:
        info = self.selection.info
        colour = info.channel(layer.channel).colour or ""
        if self._is_rgb:
            colour = RGB_COLOURS[layer.channel] if layer.channel < 3 else ""
        described: dict[str, Any] = {
            "name": layer.name(info),
            "colour": colour if re.fullmatch("[0-9A-Fa-f]{6}", colour) else None,
            "doubts": [],
            "blur": grid and blur_map(grid, self.selection.overview.area, info),
        }
        if diagnosis is not None:
            # A patch is blurred again with one PSF, which is no fair test where the blur changes.
            judged = [r for r in residuals if r and not diagnosis.varying]
            doubts = diagnosis.doubts or residual_doubts(judged)
            described |= {"doubts": doubts, "evidence": _evidence(diagnosis)}
        return described


def _residual(residual: ResidualImage) -> dict[str, Any]:
    sizes = np.abs(residual.values[np.isfinite(residual.values)])
    reach = RESIDUAL_RANGE * max(float(np.median(sizes)) if sizes.size else 0, 1)
    return {"picture": DisplayRange(-reach, reach).png(residual.values), "size": residual.size}


def _evidence(diagnosis: Diagnosis) -> dict[str, Any]:
    psf, spectra = diagnosis.psf, diagnosis.spectra
    views = [psf] if psf.ndim == 2 else [psf.max(axis=0), psf.max(axis=1)]
    scale = DisplayRange(0, float(np.sqrt(psf.max())))
    curves = {name: getattr(spectra, name) for name in ("measured", "fitted", "noise")}
    return {
        "psf": [scale.png(np.sqrt(np.maximum(view, 0))) for view in views],
        "psfShape": psf.shape,
        "isMean": diagnosis.varying is not None,
        "mtf": _mtf(psf),
        "rivals": {name: _mtf(kernel) for name, kernel in diagnosis.rivals.items()},
        "frequency": spectra.frequency.round(4),
        "decibels": {
            name: (10 * np.log10(np.maximum(curve / diagnosis.noise.variance, 1e-9))).round(2)
            for name, curve in curves.items()
        },
        "noise": diagnosis.noise.sigma,
        "remark": COLOURED if diagnosis.noise.colour and not diagnosis.doubts else None,
    }


def _mtf(psf: Array) -> dict[str, Array]:
    return {axis: curve.round(4) for axis, curve in mtf_curves(psf).items()}


def _box(window: tuple[slice, ...]) -> dict[str, int]:
    height, width = shape_of(window)[3:]
    return {"y": window[3].start, "x": window[4].start, "height": height, "width": width}


def _region_text(spot: PatchSite, layer: Layer, info: ImageInfo) -> str:
    sizes = zip("tcz", info.shape, layer.counts, strict=False)
    leading = "".join(axis for axis, size, count in sizes if size > count)
    return window_text(spot.window, leading + "yx")


def _busiest_row(inputs: Sequence[Patch], plane: int) -> int:
    """The row with the most contrast, where the x-z section is taken."""
    total = np.zeros(inputs[0].pixels.shape[1])
    for pixels, valid in inputs:
        values = np.where(True if valid is None else valid[plane], pixels[plane], 0).astype(float)
        spread = (values / (np.abs(values).max() or 1)).std(axis=1)
        total += spread / (spread.max() or 1)
    return int(total.argmax())
