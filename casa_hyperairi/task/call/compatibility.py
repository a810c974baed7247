"""What becomes of tclean's options that have no counterpart here."""

import logging
from dataclasses import fields
from typing import Any, get_args

from casa_hyperairi.casa.ms.request import A_PROJECTION, MOSAIC_GRIDDERS, SELECTION, as_list
from casa_hyperairi.engine.image.outline import Outlining
from casa_hyperairi.engine.priors.settings import Deconvolver
from casa_hyperairi.task.call.parameters import PARAMETERS

log = logging.getLogger(__name__)

WITHOUT_EFFECT = {
    "they only concern CLEAN": (
        *("gain", "scales", "smallscalebias", "fusedthreshold", "largestscale"),
        *("cycleniter", "cyclefactor", "minpsffraction", "maxpsffraction"),
        *("dogrowprune", "minpercentchange", "verbose", "fastnoise"),
    ),
    "the w-gridder chooses its own planes and needs no facets": ("wprojplanes", "facets"),
    "each beam is circular, and is applied at its own frequency": (
        *("aterm", "psterm", "wbawp", "conjbeams", "cfcache"),
        *("computepastep", "rotatepastep", "pointingoffsetsigdev"),
    ),
    "the PSF is taken at the centre, or where a mosaic is deepest": ("psfphasecenter",),
}

_WEIGH_FIELDS_APART = ("mosaic", "awp2")
"""tclean switches mosweight off for every other gridder, even for other names of these."""
_OUTLINING = tuple(field.name for field in fields(Outlining))
_UNUSED_BY = {
    "airi": ("alpha", "fixalpha"),
    "hyperusara": ("alpha", "fixalpha", "shelf", "facetsize", "device"),
    "usara": ("alpha", "fixalpha", "shelf", "facetsize", "device"),
}


def translate(parameters: dict[str, Any]) -> dict[str, Any]:
    """Log what has no effect, and return what is to be run."""
    for reason, names in WITHOUT_EFFECT.items():
        _log_no_effect(parameters, names, reason)
    if not parameters["selectdata"] and _given(parameters, SELECTION):
        log.warning("selectdata=False, but the selection given still applies, as in tclean.")
    if parameters["interactive"]:
        log.warning(
            "interactive=True has no effect: the run goes on without a viewer. No mask is "
            "needed, but mask= takes one."
        )
    values = parameters | _algorithm(parameters) | _mask(parameters) | _gridder(parameters)
    unused = _UNUSED_BY.get(values["deconvolver"], ())
    _log_no_effect(values, unused, f"deconvolver={values['deconvolver']!r} does not use them")
    if not values["restoration"]:
        _log_no_effect(values, ("restoringbeam", "pbcor"), "restoration=False")
        unused += ("restoringbeam", "pbcor")
    return values | {name: PARAMETERS[name].default for name in unused}


def _algorithm(parameters: dict[str, Any]) -> dict[str, Any]:
    asked = parameters["deconvolver"]
    changes: dict[str, Any] = {"specmode": "mfs"} if parameters["specmode"] == "cont" else {}
    if asked != "mtmfs":
        _log_no_effect(parameters, ("nterms",), "deconvolver is not 'mtmfs'")
    if asked in get_args(Deconvolver):
        return changes
    log.warning("deconvolver=%r is a CLEAN algorithm: running HyperAIRI instead.", asked)
    if asked == "mtmfs" and parameters["specmode"] in ("mfs", "cont") and parameters["nterms"] > 1:
        log.warning("deconvolver='mtmfs' asks for a spectral index, so specmode='mvc' is used.")
        changes["specmode"] = "mvc"
    continuum = (parameters | changes)["specmode"] == "mvc"
    if asked == "mtmfs" and continuum and parameters["weighting"] != "briggsbwtaper":
        changes["perchanweightdensity"] = False  # tclean's Taylor terms have one density.
    return changes | {"deconvolver": "hyperairi"}


def _gridder(parameters: dict[str, Any]) -> dict[str, Any]:
    gridder = parameters["gridder"]
    if gridder in A_PROJECTION:
        log.warning(
            "gridder=%r runs as gridder='mosaic', with circular beams and the exact w-term. The "
            "beams' squint, rotation and polarisation are not corrected.",
            gridder,
        )
    if gridder in _WEIGH_FIELDS_APART:
        return {}
    if gridder in MOSAIC_GRIDDERS:
        log.info("As in tclean, gridder=%r weights all fields together: mosweight=False.", gridder)
        return {"mosweight": False}
    _log_no_effect(parameters, ("mosweight", "usepointing", "normtype"), "this is no mosaic")
    return {"normtype": "flatnoise"}


def _mask(parameters: dict[str, Any]) -> dict[str, Any]:
    kind = parameters["usemask"]
    if kind != "auto-multithresh":
        _log_no_effect(parameters, _OUTLINING, "usemask is not 'auto-multithresh'")
    if kind == "user":
        return {}
    _log_no_effect(parameters, ("mask",), "usemask is not 'user'")
    return {"mask": ""} | ({"pbmask": _pb_level(parameters)} if kind == "pb" else {})


def _pb_level(parameters: dict[str, Any]) -> float:
    """tclean masks by its .pb, which is zero below pblimit. One of -1 would leave nothing."""
    limit, usual = abs(parameters["pblimit"]), PARAMETERS["pblimit"].default
    return float(max(parameters["pbmask"], limit) if limit < 1 else parameters["pbmask"] or usual)


def _given(parameters: dict[str, Any], names: tuple[str, ...]) -> list[str]:
    return [n for n in names if as_list(parameters[n]) != as_list(PARAMETERS[n].default)]


def _log_no_effect(parameters: dict[str, Any], names: tuple[str, ...], reason: str) -> None:
    if given := _given(parameters, names):
        listed = ", ".join(f"{name}={parameters[name]!r}" for name in given)
        log.info("These parameters have no effect, because %s: %s", reason, listed)
