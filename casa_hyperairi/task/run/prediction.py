"""savemodel: which sky goes into MODEL_DATA, and when a call does nothing else."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from casa_hyperairi.casa.images.files import open_image
from casa_hyperairi.casa.models.layers import Layer, reaches_data
from casa_hyperairi.casa.models.model_column import save_model
from casa_hyperairi.casa.models.model_files import beside
from casa_hyperairi.casa.models.stored_sky import StoredSky
from casa_hyperairi.engine.image.restoration import encloses
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.errors import DataError
from casa_hyperairi.task.call.settings import Settings
from casa_hyperairi.task.earlier.stored_models import earlier_sky, stored_sky
from casa_hyperairi.task.products.workspace import IMAGES, Workspace, has_images, is_ours
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)

_UNTOUCHED = "MODEL_DATA is left as it is."


@dataclass(frozen=True)
class Prediction:
    """The stored sky that a call with niter=0 saves."""

    sky: StoredSky
    layers: list[Layer]
    alone: bool
    """The call does nothing else: it moves and rewrites no image."""


def plan_predictions(fields: Sequence[Job]) -> list[Prediction | None]:
    """Find what niter=0 is to save for each field, and raise now if that cannot be done."""
    if fields[0].settings.iterates or not fields[0].settings.output.savemodel:
        return [None] * len(fields)
    skies = [_sky_to_predict(job) for job in fields]
    path = skies[0].images[0].path
    if all(sky.is_empty() for sky in skies):
        raise DataError(f"savemodel: {path} holds no flux. Deconvolve first. {_UNTOUCHED}")
    alone = any(map(_only_predicts, fields, skies))
    layers = [_layers_of(_predicting(job) if alone else job, stored_sky) for job in fields]
    if not any(layer.read().any() for theirs in layers for layer in theirs):
        raise DataError(
            f"savemodel: {path} holds no flux at the selected frequencies. Check spw, start and "
            f"nchan. {_UNTOUCHED}"
        )
    return [Prediction(*pair, alone) for pair in zip(skies, layers, strict=True)]


def save_sky(fields: Sequence[Job], predictions: Sequence[Prediction | None]) -> None:
    """Write the sum of the fields into MODEL_DATA, once any products are in place."""
    pairs = zip(fields, predictions, strict=True)
    layers = [layer for job, prediction in pairs for layer in _layers_to_save(job, prediction)]
    if any(layer.read().any() for layer in layers):
        save_model(fields[0].layout, layers, fields[0].nthreads)
    else:
        log.warning("savemodel: the model is empty. %s", _UNTOUCHED)


def _layers_to_save(job: Job, prediction: Prediction | None) -> list[Layer]:
    # A mosaic's model goes with the response that has just been written beside it.
    anew = job.layout.mosaic or (prediction and _is_among_products(job.workspace, prediction.sky))
    if prediction and (prediction.alone or not anew):
        return prediction.layers
    return _layers_of(_predicting(job), earlier_sky)


def _predicting(job: Job) -> Job:
    """Return the job that reads a mosaic's stored models as the true sky."""
    mosaic = job.layout.mosaic and replace(job.layout.mosaic, predicting=True)
    return replace(job, layout=replace(job.layout, mosaic=mosaic))


def _layers_of(job: Job, find: Callable[[Job], StoredSky | None]) -> list[Layer]:
    """Return the layers of every Stokes parameter that hold in some selected channel."""
    every = (layer for sky in map(find, job.by_stokes()) if sky for layer in sky.layers())
    layers = [layer for layer in every if reaches_data(job.layout, layer)]
    if job.neighbours:  # tclean's models each hold all of an overlap.
        return [replace(layer, read=partial(_owned, job, layer)) for layer in layers]
    return layers


def _owned(job: Job, layer: Layer) -> Sky:
    return job.neighbours.owned(layer.view, layer.read())


def _is_among_products(workspace: Workspace, sky: StoredSky) -> bool:
    return any(image.path == workspace.product(suffix) for image in sky.images for suffix in IMAGES)


def _sky_to_predict(job: Job) -> StoredSky:
    sky = stored_sky(job)
    if sky is None:
        raise DataError(
            f"savemodel: niter=0 predicts a stored model, but neither {job.product('model')} nor "
            f"{job.product('model.tt0')} exists. Check imagename (and that restart=True), name a "
            f"startmodel, or use savemodel='none'. {_UNTOUCHED}"
        )
    path = sky.images[0].path
    if not any(image.overlaps() for image in sky.images):
        raise DataError(
            f"savemodel: {path} is of another part of the sky. Check field, or give the model's "
            f"phasecenter. {_UNTOUCHED}"
        )
    if not job.layout.mosaic and beside(path, "weight"):
        log.warning(
            "savemodel: %s is the model of a mosaic, and is predicted here without the pointings' "
            "beams, so MODEL_DATA will be wrong. Use gridder='mosaic'.",
            path,
        )
    if len(held := sky.images[0].stokes_axis) > 1 and set(held) - set(job.layout.stokes_axis):
        log.warning(
            "savemodel: %s holds Stokes %s, but only what stokes=%r asks for is predicted.",
            *(path, "".join(held), job.parameters["stokes"]),
        )
    return sky


def _only_predicts(job: Job, sky: StoredSky) -> bool:
    """Tell whether a call with niter=0 and savemodel is to leave every image as it is."""
    output, path = job.settings.output, sky.images[0].path
    if not has_images(job.workspace.imagename):
        return bool(job.layout.mosaic) and not (output.calcres or output.calcpsf)
    earlier = path in (job.product("model"), job.product("model.tt0"))
    continues = earlier and sky.fits and (is_ours(path) or job.settings.convention.dropin)
    if not (output.calcres or output.calcpsf):
        return not (continues and _restores_anew(job.workspace, job.settings))
    if earlier and not continues:
        log.warning(
            "%s is not thyperairi's model on these pixels and channels, so it is predicted and no "
            "image is made. For its residual, name it in startmodel under another imagename.",
            path,
        )
    return earlier and not continues


def _restores_anew(workspace: Workspace, settings: Settings) -> bool:
    """Tell whether the call asks for a restored image that is not on disk."""
    output, convention = settings.output, settings.convention
    term = ".tt0" if convention.dropin and convention.nterms else ""
    sources = [workspace.product(kind + term) for kind in ("residual", "psf")]
    if not output.restoration or not all(map(Path.exists, sources)):
        return False
    restored = [workspace.product(f"image{term}{end}") for end in ("", *[".pbcor"] * output.pbcor)]
    if not all(map(Path.exists, restored)):
        return True
    with open_image(restored[0], "restoringbeam") as image:
        beams = {image.beam(channel) for channel in range(len(image.frequencies))}
    if (asked := output.restoringbeam) in (None, "common"):
        return asked == "common" and len(beams) > 1
    return not all(beam and encloses(beam, asked) and encloses(asked, beam) for beam in beams)
