"""A run with niter=0: the PSF, and the image of the data less any model there is."""

import logging
from contextlib import suppress

import numpy as np

from casa_hyperairi.casa.models.stored_sky import StoredSky
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.terms.dish.scale import FluxScale
from casa_hyperairi.errors import HyperAiriError
from casa_hyperairi.meter import metered
from casa_hyperairi.task.earlier import previous_run
from casa_hyperairi.task.earlier.guidance import read_start, read_support
from casa_hyperairi.task.earlier.normtype import flattening
from casa_hyperairi.task.earlier.stored_models import earlier_sky, planes_of
from casa_hyperairi.task.results.result import ChannelResult, Result
from casa_hyperairi.task.run.dish import feather_dirty
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)


def image_without_iterating(job: Job) -> Result:
    """Calculate what calcpsf and calcres ask for, and take the rest from disk. Collective."""
    output = job.settings.output
    names_own_model = job.settings.guidance.startmodel == (job.product("model"),)
    stored = previous_run.stored_model(job) if names_own_model else None
    support, start = read_support(job), read_start(job) if stored is None else None
    if stored is None and start is None:
        stored = _stored_model(job)
    zeros = np.broadcast_to(np.float32(0), (len(job.channels), *job.layout.grid.shape))
    sky = start or stored or SkyCube(zeros, Components.none(len(zeros)))
    results = _channels(job.channels, sky)
    if support is not None:
        for result, mask in zip(results, support, strict=True):
            result.mask = mask
    if not output.calcpsf:
        _take_stored_psf(job, results)
    if not output.calcres and start is None:
        _take_stored_residual(job, results)
        _flatten_residual(job, results)
    scale = _calculate(job, results) if output.calcpsf or output.calcres else None
    kept = stored is not None and not (_supersedes_cube(job) or _changes_normtype(job))
    return Result(results, model_is_stored=kept, dish_scale=scale)


def describe_only(job: Job, sky: StoredSky) -> Result:
    """Return the figures of a model that is only predicted, and of its images if it has any."""
    results = _channels(job.channels, planes_of(job, sky, flat_noise=False))
    if sky.images[0].path == job.product("model"):
        with suppress(HyperAiriError):
            _take_stored_psf(job, results)
            _take_stored_residual(job, results)
    return Result(results, model_is_stored=True)


def _channels(mine: list[int], model: SkyCube) -> list[ChannelResult]:
    return [ChannelResult.of(index, model.plane(k)) for k, index in enumerate(mine)]


def _supersedes_cube(job: Job) -> bool:
    """Tell whether the stored model is Taylor terms that the .model beside them does not match."""
    sky, cube = earlier_sky(job), job.product("model")
    return sky is not None and sky.images[0].path != cube and cube.exists()


def _changes_normtype(job: Job) -> bool:
    mosaic, sky = job.layout.mosaic, earlier_sky(job)
    return bool(mosaic and sky and sky.images[0].power != mosaic.power)


def _stored_model(job: Job) -> SkyCube | None:
    model, path = previous_run.stored_model(job), job.product("model")
    if model is not None and job.settings.output.calcres:
        log.warning(
            "niter=0 subtracts the earlier %s, as tclean would. For the dirty image, use "
            "restart=False or another imagename.",
            path,
        )
    return model


def _take_stored_psf(job: Job, results: list[ChannelResult]) -> None:
    output = job.settings.output
    if output.savemodel and not output.calcres and not job.product("psf").exists():
        return  # Predicting a model needs no PSF.
    planes = previous_run.required_planes(job, "psf", "calcpsf")
    beams = previous_run.stored_beams(job.layout, job.channels, job.workspace)
    for result, psf, (sumwt, beam) in zip(results, planes, beams, strict=True):
        result.psf, result.sumwt, result.beam = psf, sumwt, beam


def _take_stored_residual(job: Job, results: list[ChannelResult]) -> None:
    if (planes := previous_run.stored_planes(job, "residual")) is None:
        log.info("calcres=False and there is no earlier .residual, so no .image is made.")
        return
    for result, residual in zip(results, planes, strict=True):
        result.residual = residual


def _flatten_residual(job: Job, results: list[ChannelResult]) -> None:
    """Undo the normtype of a mosaic's stored residual, which is that of the model beside it."""
    sky = earlier_sky(job) if job.layout.mosaic else None
    if sky and (power := sky.images[0].power) != 1:
        for result in results:
            if result.residual is not None:
                frequency = job.layout.axis.frequencies[result.index]
                result.residual = result.residual * flattening(job.primary_beam, frequency, power)


def _calculate(job: Job, results: list[ChannelResult]) -> FluxScale | None:
    output = job.settings.output
    with (
        job.reaching_all(r.sky for r in results).read() as reading,
        metered("Predicting", len(results)),
        job.stopwatch("major cycles"),
    ):
        for result, channel in zip(results, reading.channels, strict=True):
            result.rms = channel.rms
            if output.calcpsf:
                result.psf, result.sumwt, result.beam = channel.psf, channel.sumwt, channel.beam
            if output.calcres:
                sky = result.sky
                lit = sky.any() and not channel.blank
                arguments = sky.pixels, job.nthreads, sky.points
                result.residual = channel.residual(*arguments) if lit else channel.dirty
        return feather_dirty(job, reading.channels, results) if output.calcres else None
