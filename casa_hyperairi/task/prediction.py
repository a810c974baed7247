"""savemodel: which sky goes into MODEL_DATA, and when a call does nothing else."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

from casa_hyperairi.casa.images import open_image
from casa_hyperairi.casa.model_column import Layer, reaches_data, save_model
from casa_hyperairi.casa.mosaic_model import beside
from casa_hyperairi.casa.stored_sky import StoredSky
from casa_hyperairi.engine.measurement.restoration import encloses
from casa_hyperairi.errors import DataError
from casa_hyperairi.task import previous_run
from casa_hyperairi.task.guidance import named_sky
from casa_hyperairi.task.job import Job
from casa_hyperairi.task.workspace import IMAGES, has_images, is_ours

log = logging.getLogger(__name__)

_UNTOUCHED = "MODEL_DATA is left as it is."


@dataclass(frozen=True)
class Prediction:
    """The stored sky that a call with niter=0 saves."""

    sky: StoredSky
    layers: list[Layer]
    alone: bool
    """The call does nothing else: it moves and rewrites no image."""


def plan_prediction(job: Job) -> Prediction | None:
    """Find what niter=0 is to save, if anything, and raise now if that cannot be done."""
    if job.settings.iterates or not job.settings.output.savemodel:
        return None
    sky = _sky_to_predict(job)
    alone = _only_predicts(job, sky)
    return Prediction(sky, _layers(_predicting(job) if alone else job, sky), alone)


def save_sky(job: Job, prediction: Prediction | None) -> None:
    """Write MODEL_DATA, once any products are in place."""
    # A mosaic's model goes with the response that has just been written beside it.
    anew = job.layout.mosaic or (prediction and _is_among_products(job, prediction.sky))
    if prediction and (prediction.alone or not anew):
        save_model(job.layout, prediction.layers, job.nthreads)
    elif (sky := previous_run.earlier_sky(job)) is None or sky.is_empty():
        log.warning("savemodel: the model is empty. %s", _UNTOUCHED)
    else:
        save_model(job.layout, _layers_of(_predicting(job), previous_run.earlier_sky), job.nthreads)


def _predicting(job: Job) -> Job:
    """Return the job that reads a mosaic's stored models as the true sky."""
    mosaic = job.layout.mosaic and replace(job.layout.mosaic, predicting=True)
    return replace(job, layout=replace(job.layout, mosaic=mosaic))


def _layers_of(job: Job, find: Callable[[Job], StoredSky | None]) -> list[Layer]:
    """Return the layers of every Stokes parameter."""
    return [layer for sky in map(find, job.by_stokes()) if sky for layer in sky.layers()]


def _stored_sky(job: Job) -> StoredSky | None:
    return named_sky(job) or previous_run.earlier_sky(job)


def _is_among_products(job: Job, sky: StoredSky) -> bool:
    return any(image.path == job.product(suffix) for image in sky.images for suffix in IMAGES)


def _sky_to_predict(job: Job) -> StoredSky:
    sky = _stored_sky(job)
    if sky is None:
        raise DataError(
            f"savemodel: niter=0 predicts a stored model, but neither {job.product('model')} nor "
            f"{job.product('model.tt0')} exists. Check imagename (and that restart=True), name a "
            f"startmodel, or use savemodel='none'. {_UNTOUCHED}"
        )
    path = sky.images[0].path
    if sky.is_empty():
        raise DataError(f"savemodel: {path} holds no flux. Deconvolve first. {_UNTOUCHED}")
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


def _layers(job: Job, sky: StoredSky) -> list[Layer]:
    """Return the sky's layers, or raise if they would put nothing into the selected channels."""
    layers = [layer for layer in _layers_of(job, _stored_sky) if reaches_data(job.layout, layer)]
    if not any(layer.read().any() for layer in layers):
        raise DataError(
            f"savemodel: {sky.images[0].path} holds no flux at the selected frequencies. Check "
            f"spw, start and nchan. {_UNTOUCHED}"
        )
    return layers


def _only_predicts(job: Job, sky: StoredSky) -> bool:
    """Tell whether a call with niter=0 and savemodel is to leave every image as it is."""
    output, path = job.settings.output, sky.images[0].path
    if not has_images(job.workspace.imagename):
        return bool(job.layout.mosaic) and not (output.calcres or output.calcpsf)
    earlier = path in (job.product("model"), job.product("model.tt0"))
    continues = earlier and sky.fits and is_ours(path)
    if not (output.calcres or output.calcpsf):
        return not (continues and _restores_anew(job))
    if earlier and not continues:
        log.warning(
            "%s is not thyperairi's model on these pixels and channels, so it is predicted and no "
            "image is made. For its residual, name it in startmodel under another imagename.",
            path,
        )
    return earlier and not continues


def _restores_anew(job: Job) -> bool:
    """Tell whether the call asks for a restored image that is not on disk."""
    output = job.settings.output
    if not output.restoration or not all(job.product(s).exists() for s in ("residual", "psf")):
        return False
    if not all(job.product(s).exists() for s in ("image", *["image.pbcor"] * output.pbcor)):
        return True
    with open_image(job.product("image"), "restoringbeam") as image:
        beams = {image.beam(channel) for channel in range(len(image.frequencies))}
    if (asked := output.restoringbeam) in (None, "common"):
        return asked == "common" and len(beams) > 1
    return not all(beam and encloses(beam, asked) and encloses(asked, beam) for beam in beams)
