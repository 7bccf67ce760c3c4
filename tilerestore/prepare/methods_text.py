"""A paragraph for a paper's methods section, which says only what a job did."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tilerestore.core.psf_words import psf_in_words, short_spec
from tilerestore.tiling.restoration import Restoration
from tilerestore.version import __version__

Fit = Mapping[str, Any]
"""An entry of the report's `models`."""

REFERENCES = {
    "Brakhage 1987": "Brakhage H (1987). On ill-posed problems and the method of conjugate"
    " gradients. In: Inverse and Ill-Posed Problems, 165-175.",
    "Chellappa 1980": "Chellappa R (1980). Spatial autoregressions in digital image restoration:"
    " simultaneous models. Report TR-984, University of Maryland.",
    "Davarian 1975": "Davarian F (1975). Fast computational techniques for pseudoinverse and"
    " Wiener image restoration. USCIPI Report 610, University of Southern California.",
    "Diaz 2005": "Diaz AM (2005). Optimal image deconvolution by range and noise moment"
    " constraints. Thesis, Florida International University.",
    "Gibson and Lanni 1992": "Gibson SF, Lanni F (1992). Experimental test of an analytical model"
    " of aberration in an oil-immersion objective lens used in three-dimensional light microscopy."
    " J. Opt. Soc. Am. A 9, 154-166.",
    "Gonzalez and Woods": "Gonzalez RC, Woods RE. Digital Image Processing, sections 5.9 and 5.10.",
    "Lucy 1974": "Lucy LB (1974). An iterative technique for the rectification of observed"
    " distributions. Astron. J. 79, 745-754.",
    "Richardson 1972": "Richardson WH (1972). Bayesian-based iterative method of image"
    " restoration. J. Opt. Soc. Am. 62, 55-59.",
    "Shvayster and Peleg 1985": "Shvayster H, Peleg S (1985). Inversion of picture operators.",
    "Whittle 1953": "Whittle P (1953). Estimation and information in stationary time series."
    " Ark. Mat. 2, 423-434.",
}
METHODS = {
    "wiener": "a Wiener filter (Davarian 1975)",
    "pseudoinverse": "a pseudoinverse filter (Davarian 1975)",
    "cls": "a constrained least-squares filter (Gonzalez and Woods)",
    "geometric-mean": "a geometric-mean filter (Gonzalez and Woods)",
    "sar": "a locally adaptive filter based on simultaneous autoregressive models (Chellappa 1980)",
    "richardson-lucy": "Richardson-Lucy deconvolution (Richardson 1972; Lucy 1974), accelerated by"
    " the nu-method (Brakhage 1987)",
    "bounded": "conjugate gradients within a range of values (Shvayster and Peleg 1985)",
    "moments": "deconvolution under range and noise-moment constraints (Diaz 2005)",
}
COPY = "copy"
AUTO = "auto"
_NOT_SETTINGS = ("psf", "psf_sha256", "method", "repair", "psf_scale", "iterations")
"""What a request holds that other sentences tell."""


def methods_text(
    restoration: Restoration, fits: Sequence[Fit], *, is_saved: bool
) -> dict[str, Any]:
    """The report's `methods_text`, and the `references` that it cites."""
    model, dtype = restoration.model, restoration.dtype
    sentences = [f"The image was restored with tilerestore {__version__}."]
    sentences += [_step(step.identity(), "Before") for step in restoration.steps.before]
    if is_saved:
        sentences.append("All parameters were taken from a saved or shared fit.")
    for topic in (_psf, _method, _limits, _repairs, _settings):
        places: dict[str, list[str]] = {}
        for fit in fits:
            if fit["method"] != COPY or topic is _method:
                text = topic(fit, model.recipes[fit["channel"]])
                places.setdefault(text, []).append(_place(fit))
        for text, names in places.items():
            where = f"In {_listed(names)}, " if len(names) < len(fits) else ""
            sentences += [_capital(f"{where}{text}.")] if text else []
    sentences.append(
        f"Each {'volume was restored in 3-D' if model.ndim == 3 else 'plane was restored in 2-D'}."
    )
    sentences += [_step(step.identity(), "After") for step in restoration.steps.after]
    stored = "stored as" if dtype.kind == "f" else "rounded and clipped to"
    sentences.append(f"Values were {stored} {dtype.name}, without rescaling.")
    text = " ".join(sentences)
    return {
        "methods_text": text,
        "references": [full for short, full in REFERENCES.items() if short in text],
    }


def _psf(fit: Fit, asked: Fit) -> str:
    used, notes = fit["psf"], " ".join(fit.get("notes", ()))
    if used == "delta":
        why = "none could be measured in the image" if asked["psf"] == AUTO else "none was assumed"
        return f"no blur was removed, as {why}"
    name = "the point spread function (PSF)"
    scale = f" and multiplied in width by {asked['psf_scale']}" if "psf_scale" in asked else ""
    if asked["psf"] == AUTO:
        has_optics = "its optics" in notes
        how = f"{name} was estimated from the image's spectrum (Whittle 1953)"
        how += ", starting from the recorded optics," if has_optics else ""
        how += " and narrowed to avoid ringing" if "was narrowed" in notes else ""
        if "widefield:" in used and not has_optics:
            # Its spec names a stand-in lens, which a reader would take for the microscope's.
            return f"{how}{scale}, as a widefield PSF (Gibson and Lanni 1992) of fitted size"
        return f"{how}{scale}".rstrip(",") + f": {_psf_words(fit)}"
    given = f"{name} was given as {_spec_words(asked['psf'])}"
    if "was refined" in notes or "psf_grid" in asked:
        given += ", then fitted in width to the image"
    elif "sharper than" in notes:
        given += ", then narrowed because the image was sharper than it allows"
    is_same = used == asked["psf"] and "psf_grid" not in fit
    return given + scale + ("" if is_same else f"; the PSF used was {_psf_words(fit)}")


def _psf_words(fit: Fit) -> str:
    if "psf_grid" not in fit:
        return _spec_words(fit["psf"])
    count = fit["psf_grid"]["psfs"]
    return f"one that varies across the image, as a blend of {count} PSF{'s' * (count > 1)}"


def _spec_words(spec: str) -> str:
    source = " (Gibson and Lanni 1992)" if "model=gibson-lanni" in spec else ""
    words = psf_in_words(spec)
    return (short_spec(spec) if words == spec else words) + source


def _method(fit: Fit, asked: Fit) -> str:
    if fit["method"] == COPY:
        return "the pixels were constant or missing, and were copied"
    parts: dict[str, list[Fit]] = {}
    for part in _parts(fit):
        parts.setdefault(part["method"], []).append(part)
    names = [METHODS[name] + _iterations(alike) for name, alike in parts.items()]
    if "by_psf" in fit and len(names) > 1:
        how = f"depending on the place, {' or '.join(names)}"
    elif "mix" in asked and len(names) > 1:
        how = f"a weighted mean of {', and '.join(names)}"
    else:
        how = ", and in sparse areas ".join(names)
    is_chosen = asked["method"] == AUTO and "mix" not in asked
    return f"the method{', chosen automatically,' * is_chosen} was {how}"


def _parts(fit: Fit) -> Iterator[Fit]:
    if parts := fit.get("by_psf") or fit.get("parts"):
        for part in parts:
            yield from _parts(part)
    else:
        yield fit


def _iterations(parts: Sequence[Fit]) -> str:
    counts = sorted({part["iterations"] for part in parts if "iterations" in part})
    if not counts:
        return ""
    span = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
    return f", with {span} iteration{'s' * (counts[-1] > 1)}"


def _limits(fit: Fit, asked: Fit) -> str:
    clauses = []
    if "ground" in fit:
        clauses.append("any undershoot of the background was filled with light from nearby pixels")
    if (share := min(part.get("applied", 1) for part in fit.get("by_psf", [fit]))) < 1:
        where = " in parts of the image" if "by_psf" in fit else ""
        clauses.append(f"only {share:.0%} of the change was applied{where}, to avoid artefacts")
    return ", and ".join(clauses)


def _repairs(fit: Fit, asked: Fit) -> str:
    """The counts are those of the sample. A repair also acts on what the sample missed."""
    flaws, kinds, clauses = fit.get("flaws", {}), fit.get("repair", ()), []
    if "hot" in kinds:
        some = "" if flaws.get("hot") else "any "
        clauses.append(f"{some}hot or dead pixels were replaced from their neighbours")
    if "empty" in kinds and flaws.get("empty"):
        clauses.append("unmarked empty areas were treated as missing")
    if "saturated" in kinds and flaws.get("saturated"):
        clauses.append("saturated pixels were treated as lower bounds")
    lines = [name for name in ("columns", "rows", "planes") if name in flaws]
    if "stripes" in kinds and lines:
        clauses.append(f"offsets between {_listed(lines)} were removed")
    return _listed(clauses)


def _settings(fit: Fit, asked: Fit) -> str:
    given = [f"{name} = {value}" for name, value in asked.items() if name not in _NOT_SETTINGS]
    return f"further settings were {_listed(given)}" if given else ""


def _step(identity: str, when: str) -> str:
    kind, *details = identity.split(":")
    if kind != "correct":
        return f"{when} the restoration, the function {details[0]} was applied."
    given = dict(detail.partition("=")[::2] for detail in details)
    actions = ["a dark frame was subtracted"] * ("dark" in given)
    if any(offsets := [float(level) for level in given["offset"].split(",")]):
        actions.append(f"an offset of {'/'.join(f'{level:g}' for level in offsets)} was subtracted")
    actions += ["the image was divided by a normalised flat field"] * ("flat" in given)
    return f"{when} the restoration, {_listed(actions) or 'no correction was made'}."


def _place(fit: Fit) -> str:
    others = [f" at {axis} = {fit[axis]}" for axis in "tz" if axis in fit]
    return f"channel {fit.get('name') or fit['channel']}{''.join(others)}"


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
