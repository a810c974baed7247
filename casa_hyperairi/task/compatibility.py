"""What becomes of tclean's options that have no counterpart here."""

import logging
from typing import Any, get_args

from casa_hyperairi.casa.request import SELECTION, as_list
from casa_hyperairi.engine.priors.settings import Deconvolver
from casa_hyperairi.errors import ParameterError
from casa_hyperairi.task.parameters import PARAMETERS

log = logging.getLogger(__name__)

WITHOUT_EFFECT = {
    "they only concern CLEAN": (
        *("gain", "scales", "nterms", "smallscalebias", "fusedthreshold", "largestscale"),
        *("cycleniter", "cyclefactor", "minpsffraction", "maxpsffraction"),
        *("sidelobethreshold", "noisethreshold", "lownoisethreshold", "negativethreshold"),
        *("smoothfactor", "minbeamfrac", "cutthreshold", "growiterations", "dogrowprune"),
        *("minpercentchange", "verbose", "fastnoise"),
    ),
    "the w-gridder chooses its own planes and needs no facets": ("wprojplanes", "facets"),
    "they only concern the mosaic and A-projection gridders": (
        *("psfphasecenter", "mosweight", "aterm", "psterm", "wbawp", "conjbeams", "cfcache"),
        *("computepastep", "rotatepastep", "pointingoffsetsigdev"),
    ),
}

REFUSED = {
    "outlierfile": "Outlier fields are not built: make one image large enough to hold them.",
    "interactive": "Masks cannot be drawn during a run. None is needed, but mask= takes one.",
    "usepointing": "Pointing corrections are not built: leave it False.",
}


_UNUSED_BY = {
    "airi": ("alpha", "fixalpha"),
    "hyperusara": ("alpha", "fixalpha", "shelf", "facetsize", "device"),
    "usara": ("alpha", "fixalpha", "shelf", "facetsize", "device"),
}


def translate(parameters: dict[str, Any]) -> dict[str, Any]:
    """Refuse what is not built, log what has no effect, and return what is to be run."""
    for name, remedy in REFUSED.items():
        if _given(parameters, (name,)):
            raise ParameterError(f"{name}={parameters[name]!r} is not supported. {remedy}")
    for reason, names in WITHOUT_EFFECT.items():
        _log_no_effect(parameters, names, reason)
    if not parameters["selectdata"] and _given(parameters, SELECTION):
        log.warning("selectdata=False, but the selection given still applies, as in tclean.")
    values = parameters | _algorithm(parameters) | _mask(parameters)
    unused = _UNUSED_BY.get(values["deconvolver"], ())
    _log_no_effect(values, unused, f"deconvolver={values['deconvolver']!r} does not use them")
    if not values["restoration"]:
        _log_no_effect(values, ("restoringbeam", "pbcor"), "restoration=False")
        unused += ("restoringbeam", "pbcor")
    return values | {name: PARAMETERS[name].default for name in unused}


def _algorithm(parameters: dict[str, Any]) -> dict[str, Any]:
    asked = parameters["deconvolver"]
    changes = {"specmode": "mfs"} if parameters["specmode"] == "cont" else {}
    if asked in get_args(Deconvolver):
        return changes
    log.warning("deconvolver=%r only concerns CLEAN and has no effect: running HyperAIRI.", asked)
    if asked == "mtmfs" and parameters["specmode"] in ("mfs", "cont") and parameters["nterms"] > 1:
        log.warning("deconvolver='mtmfs' asks for a spectral index, so specmode='mvc' is used.")
        changes["specmode"] = "mvc"
    return changes | {"deconvolver": "hyperairi"}


def _mask(parameters: dict[str, Any]) -> dict[str, Any]:
    kind = parameters["usemask"]
    if kind == "user":
        return {}
    if kind != "pb":
        _log_no_effect(parameters, ("usemask",), "automatic masks only concern CLEAN")
    _log_no_effect(parameters, ("mask",), "usemask is not 'user'")
    return {"mask": ""}


def _given(parameters: dict[str, Any], names: tuple[str, ...]) -> list[str]:
    return [n for n in names if as_list(parameters[n]) != as_list(PARAMETERS[n].default)]


def _log_no_effect(parameters: dict[str, Any], names: tuple[str, ...], reason: str) -> None:
    if given := _given(parameters, names):
        listed = ", ".join(f"{name}={parameters[name]!r}" for name in given)
        log.info("These parameters have no effect, because %s: %s", reason, listed)
