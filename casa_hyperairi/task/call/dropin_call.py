"""What a call of the drop-in means: CLEAN's parameters, and the images that it goes on from."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

from casa_hyperairi.casa.images.files import open_image
from casa_hyperairi.casa.models.model_files import taylor_terms, whole_image
from casa_hyperairi.casa.ms.layout import Layout, survey
from casa_hyperairi.casa.ms.request import as_list, parse_request
from casa_hyperairi.engine.priors.settings import Deconvolver
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.task.call.convention import Convention
from casa_hyperairi.task.call.parameters import PARAMETERS
from casa_hyperairi.task.earlier.stored_models import earlier_sky, stored_sky
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)

_NEXT_TO_NOTHING = 0.01
"""A call that lets CLEAN take less than this share of the peak asks for a dirty image."""


def as_thyperairi(convention: Convention) -> dict[str, Any]:
    """Return the parameters of the run that stands in for a call of tclean."""
    named = dict(convention.named)
    _check(named)
    iterates = _lets_clean_work(named)
    changes = {"cell": as_list(named["cell"]) or ["1arcsec"], "niter": -iterates, "nmajor": -1}
    if named["deconvolver"] not in get_args(Deconvolver):
        log.info("HyperAIRI stands in for deconvolver=%r.", named["deconvolver"])
        changes |= {"deconvolver": "hyperairi", "nterms": PARAMETERS["nterms"].default}
    if not named["specmode"].startswith("cube"):
        changes |= {"start": "", "width": "", "perchanweightdensity": False}
    if convention.mfs:
        changes |= {"specmode": "mvc" if iterates or convention.nterms > 1 else "mfs", "nchan": -1}
    elif named["specmode"] == "mvc" and named["nchan"] == -1:
        changes["nchan"] = _planes_of_mvc(named | changes, convention.nterms)
    if iterates or (convention.nterms and (named["calcres"] or named["calcpsf"])):
        changes |= {"calcres": True, "calcpsf": True}  # The planes of the earlier run are gone.
    if not convention.cleans:
        changes |= {"usemask": "user", "pbmask": 0.0}
        # tclean then looks for the peak residual inside a mask only if that is an image.
        files = (Path(name) for name in as_list(named["mask"]) if name.startswith("/"))
        changes["mask"] = [str(path) for path in files if path.is_dir()]
    elif named["usemask"] == "user" and not as_list(named["mask"]):
        changes["pbmask"] = 0.0
    return named | changes


def _check(named: dict[str, Any]) -> None:
    specmode, terms = named["specmode"], named["deconvolver"] == "mtmfs"
    if named["niter"] < 0:
        raise ParameterError(f"niter={named['niter']} must not be negative.")
    if named["gain"] < 0:
        raise ParameterError(f"gain={named['gain']} must not be negative.")
    if terms and specmode.startswith("cube"):
        raise ParameterError(
            f"deconvolver='mtmfs' needs specmode='mfs' or 'mvc', not {specmode!r}."
        )
    if specmode == "mvc" and not (terms and named["nterms"] > 1):
        raise ParameterError("specmode='mvc' needs deconvolver='mtmfs' and nterms of 2 or more.")
    if specmode == "mvc" and 0 < named["nchan"] < named["nterms"]:
        raise ParameterError(f"nchan={named['nchan']} must be at least nterms={named['nterms']}.")


def _planes_of_mvc(parameters: dict[str, Any], nterms: int) -> int:
    """Return tclean's choice: planes a tenth of the lowest frequency wide, if that makes five."""
    axis = survey(parse_request(parameters | {"specmode": "mfs", "reffreq": ""})).axis
    count = int(axis.widths[0] / (0.1 * (axis.frequencies[0] - axis.widths[0] / 2)))
    return count if count >= 5 else nterms + 1


def _lets_clean_work(named: dict[str, Any]) -> bool:
    """CLEAN's niter counts components, which says nothing of how far to anneal: all or nothing."""
    share = 1 - (1 - min(named["gain"], 1.0)) ** named["niter"]
    works = bool(share >= _NEXT_TO_NOTHING and named["nmajor"] != 0)
    if works:
        log.info("niter and nmajor count CLEAN's steps, so the run ends at its threshold instead.")
    elif named["niter"]:
        log.info("niter, gain and nmajor let CLEAN remove next to nothing: no iteration is run.")
    return works


def take_up(fields: list[Job]) -> list[Job]:
    """Return jobs that go on from the model and mask under their imagenames, as tclean does."""
    return [_with_mask(_with_model(job)) for job in _without_empty_prediction(fields)]


def _without_empty_prediction(fields: list[Job]) -> list[Job]:
    """Scripts save the model before they ask whether anything was found, so that is no error."""
    if not (fields[0].settings.output.savemodel and not fields[0].settings.grids):
        return fields
    skies = list(map(stored_sky, fields))
    if skies[0] is None or not all(sky and sky.is_empty() for sky in skies):
        return fields
    log.warning("savemodel: %s is empty. MODEL_DATA is left as it is.", skies[0].images[0].path)
    return [
        replace(job, settings=replace(job.settings, output=output))
        for job in fields
        for output in [replace(job.settings.output, savemodel=False)]
    ]


def stored_terms(job: Job, kind: str, count: int) -> list[Path]:
    """Return tclean's images of a kind under this imagename: one, or up to `count` terms."""
    name, nterms = job.workspace.imagename, job.settings.convention.nterms
    paths = taylor_terms(name, kind, count) if nterms else whole_image(name, kind)
    for path in paths:
        _check_shape(job.layout, job.settings.convention, path)
    return paths


def _with_model(job: Job) -> Job:
    guidance, output = job.settings.guidance, job.settings.output
    if not job.settings.grids and not (output.restoration or guidance.startmodel):
        return job  # A model is predicted from its own pixels, whatever their shape.
    if not (paths := stored_terms(job, "model", job.settings.convention.nterms)):
        return job
    if guidance.startmodel and list(guidance.startmodel) != paths:
        raise ParameterError(
            f"startmodel: {paths[0]} exists, and would be taken up. Leave startmodel empty to go "
            "on from it, or delete it."
        )
    if not output.calcres or (sky := earlier_sky(job)) is None or sky.is_empty():
        return job
    log.info("Going on from %s.", paths[0])
    settings = replace(job.settings, guidance=replace(guidance, startmodel=tuple(paths)))
    parameters = job.parameters | {"startmodel": list(map(str, paths))}
    return replace(job, settings=settings, parameters=parameters)


def _with_mask(job: Job) -> Job:
    guidance, path, kind = job.settings.guidance, job.product("mask"), job.parameters["usemask"]
    unused = not job.settings.convention.cleans and (guidance.masks or not job.settings.grids)
    if unused or kind == "pb" or not path.exists():
        return job
    if guidance.masks and guidance.masks != (str(path),):
        raise ParameterError(
            f"mask: {path} exists, and would be taken up. Leave mask empty to use it, or delete it."
        )
    _check_shape(job.layout, job.settings.convention, path)
    log.info("Taking up %s.", path)
    taken = {"masks": (str(path),)} if kind == "user" else {"outlined": path}
    return replace(job, settings=replace(job.settings, guidance=replace(guidance, **taken)))


def _check_shape(layout: Layout, convention: Convention, path: Path) -> None:
    channels = 1 if convention.mfs or convention.nterms else layout.cube_shape[2]
    with open_image(path, "imagename") as image:
        found = (*image.shape, len(image.frequencies))
    if found != (wanted := (*layout.grid.shape, channels)):
        raise DataError(
            f"imagename: {path} has {found} pixels and channels, and this call makes {wanted}. "
            "Delete the earlier images, or choose another imagename."
        )
