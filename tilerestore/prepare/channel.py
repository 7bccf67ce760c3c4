"""From one channel's sample to its restorer: find the flaws, find the blur, fit, and verify."""

import functools
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilerestore.calibration import families
from tilerestore.calibration.blind import Estimate, estimate_blur
from tilerestore.calibration.widths import fit_widths
from tilerestore.core.planes import Array, Plane, Sample
from tilerestore.core.psf_words import short_spec
from tilerestore.core.restorer import Restorer
from tilerestore.errors import warn
from tilerestore.estimation.flaws.repair import Flaws, find_flaws
from tilerestore.methods.auto.method import is_dense
from tilerestore.methods.registry import fitter
from tilerestore.methods.repaired import Repaired
from tilerestore.methods.verified import Verified
from tilerestore.prepare.measured_grid import measure_grid
from tilerestore.prepare.regions import Regions
from tilerestore.prepare.request import AUTO, Request
from tilerestore.prepare.trial import Fitted, Trial
from tilerestore.prepare.varying import fit_varying
from tilerestore.psf.cone import is_cone
from tilerestore.psf.field import PsfField
from tilerestore.psf.models import Psf

Method = Callable[..., Restorer]

NARROWER = (1, 0.7, 0.45)
"""The widths that are tried in turn. A PSF that is too narrow leaves blur, but invents nothing."""
UNREPAIRED = {
    "hot": ("hot", "hot or dead pixels, which will get rings"),
    "empty": ("empty", "empty areas that are not marked as nodata, whose edges will ring"),
    "columns": ("stripes", "offsets between its columns, which will grow"),
    "rows": ("stripes", "offsets between its rows, which will grow"),
    "planes": ("stripes", "offsets between its planes, which will grow"),
}
"""By what was counted: the kind of repair, and what happens without it."""


@dataclass(frozen=True)
class Examined:
    """What a sample shows, whichever method is to restore it."""

    stored: Sample
    flaws: Flaws
    sample: Sample
    """With the flaws repaired. Every fit uses this one."""
    blur: Estimate
    planes: Sequence[Plane] = ()
    """What the sample was drawn from. A blur that changes needs samples of its parts."""


def examine(stored: Sample, request: Request, planes: Sequence[Plane] = ()) -> Examined:
    flaws = find_flaws(stored)
    sample = flaws.repaired(stored)
    blur = Estimate(request.field, "") if request.field else _find_blur(sample, request)
    if "psf_grid" in request.options:
        blur = measure_grid(Regions(planes, sample, flaws), request, blur)
    if not isinstance(blur.psf, PsfField):  # A grid's PSFs are scaled as they are fitted.
        blur = _scaled(blur, request.options.get("psf_scale", 1))
    stricter = flaws.under(blur.psf.sharpest if isinstance(blur.psf, PsfField) else blur.psf.kernel)
    if stricter.count_spikes(stored) != flaws.count_spikes(stored):
        sample = stricter.repaired(stored)
    return Examined(stored, stricter, sample, blur, planes)


def fit_channel(examined: Examined, request: Request) -> tuple[Restorer, Trial]:
    """The restorer, and what it makes of a part of the sample."""
    sample, blur = examined.sample, examined.blur
    if isinstance(blur.psf, PsfField):
        regions = Regions(examined.planes, sample, examined.flaws)
        noise, method = request.options.get("noise"), fitter(request.method)
        # One choice for all the parts: a few dark ones would iterate at great cost, for little.
        if request.method == AUTO and len(sample.shape) == 2:
            method = functools.partial(method, dense=is_dense(sample, blur.psf.kernel, noise))
        fit_part = functools.partial(_fit_part, request, method, blur.psf.description)
        fit = fit_varying(blur.psf, regions, noise, fit_part)
        fit = fit._replace(notes=[blur.remark] * bool(blur.remark) + fit.notes)
    else:
        fit = _fit_psf(sample, blur, request, fitter(request.method))
    restorer, trial, psf, notes, share, grid = fit
    counts = examined.flaws.count(examined.stored, sample)
    findings: dict[str, Any] = {"psf": psf.description, "notes": notes, "flaws": counts}
    findings |= {"psf_grid": grid} if grid else {}
    findings["repair"] = [kind for kind in request.repair if kind != "none"]
    if "repair" not in request.options:
        for name, (kind, harm) in UNREPAIRED.items():
            if counts.get(name) and kind not in request.repair:
                warn(f"The image has {harm}. Add --repair {kind}.")
    if findings["repair"]:
        restorer = Repaired(restorer, examined.flaws.only(request.repair))
    return Verified(restorer, share, json.dumps(findings)), trial.scaled(share)


def _fit_psf(sample: Sample, blur: Estimate, request: Request, method: Method) -> Fitted:
    psf, remark, _ = blur
    notes = [remark] if remark else []
    # A cone's restoration rightly moves detail between planes, which the test takes for a fault.
    is_tested = request.method == AUTO and "mix" not in request.options and not is_cone(psf.kernel)
    for scale in NARROWER if request.is_blind and np.count_nonzero(psf.kernel) > 1 else (1,):
        psf = _scaled(blur, scale).psf
        restorer = method(sample, psf.kernel, **request.method_options)
        trial = Trial.of(restorer, sample)
        if (share := trial.plausible_share() if is_tested else 1.0) == 1:
            break
    if scale < 1:
        notes.append(
            f"With {short_spec(blur.psf.description)} the picture would ring or turn to"
            f" grain, so the PSF was narrowed to {scale:.0%} of that width."
        )
    if share < 1:
        notes.append(
            f"The full restoration would ring, turn to grain or lose detail, so only {share:.0%} of"
            " its change is made. The PSF may have the wrong shape."
        )
        warn(notes[-1])
    return Fitted(restorer, trial, psf, notes, share)


def _fit_part(
    request: Request, method: Method, name: str, sample: Sample, psf: Array, sharpest: Array
) -> Fitted:
    """One PSF of a grid is guarded, scaled, fitted and verified on the part where it applies."""
    blur = Estimate(Psf(psf, name), "")
    # The blur changes within the sample, whose spectrum shows the sharpest part most.
    if request.field and request.options.get("psf_fit") != "off":
        is_refined = request.psf_fit == "refine"
        if is_refined or fit_widths(sample, Psf(sharpest, name), widen=False):
            blur = _find_blur(sample, replace(request, kernel=psf, field=None))
    return _fit_psf(sample, _scaled(blur, request.options.get("psf_scale", 1)), request, method)


def _scaled(blur: Estimate, scale: float) -> Estimate:
    if scale == 1 or np.count_nonzero(blur.psf.kernel) == 1:
        return blur
    family = families.scaled(blur.psf)
    return blur._replace(psf=family.psf(np.full(family.widths, math.log(scale))))


def _find_blur(sample: Sample, request: Request) -> Estimate:
    if request.is_blind:
        return estimate_blur(
            sample, Psf(request.kernel, request.optics) if request.optics else None
        )
    given = Psf(request.kernel, request.psf)
    if request.options.get("psf_fit") == "off":
        return Estimate(given, "")
    fitted = fit_widths(sample, given, widen=request.psf_fit == "refine")
    if fitted is None:
        return Estimate(given, "")
    asked, found = short_spec(given.description), short_spec(fitted.description)
    if request.psf_fit == "refine":
        return Estimate(fitted, f"The PSF {asked} was refined to {found}.")
    if request.psf_fit == "off":
        warn(
            f"The PSF looks too wide: the image is sharper than {asked} allows, and will ring."
            f" Add --psf-fit guard to use {found}."
        )
        return Estimate(given, "")
    remark = f"The image is sharper than {asked} allows; used {found}."
    warn(remark)
    return Estimate(fitted, remark)
