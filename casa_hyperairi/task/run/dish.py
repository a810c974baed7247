"""A single dish in the task: its checks, its terms, and the residual that is written."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casa_hyperairi.arrays import Image
from casa_hyperairi.casa.images.dish_maps import read_dish_maps
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.engine.diagnosis.dish import scale_warning
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.dish.scale import FluxScale
from casa_hyperairi.engine.terms.dish.single_dish import SingleDish
from casa_hyperairi.engine.terms.dish.term import DishTerm
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.errors import DataError, ParameterError
from casa_hyperairi.task.results.result import ChannelResult
from casa_hyperairi.task.run.job import Job

log = logging.getLogger(__name__)


def with_dish_maps(job: Job) -> Job:
    """Read the maps of my channels, so that a bad one is refused before any visibility is read."""
    asked, layout = job.settings.dish, job.layout
    if asked is None:
        return job
    if layout.stokes_axis[0] in POLARISED or job.parameters["outlierfile"]:
        raise ParameterError(
            "sdimage is fitted to the total intensity of one field. Use it with stokes='I' or "
            "'IQUV', and without outlierfile."
        )
    paths, continuum = (asked.image, asked.psf), job.settings.prior.continuum
    maps = read_dish_maps(paths, layout, job.coordinates, job.channels, continuum)
    mapped = {channel for theirs in job.comm.gather(list(maps)) for channel in theirs}
    if not mapped:
        raise DataError(f"sdimage: {asked.image} is blank wherever it overlaps the image.")
    if lacking := len(layout.axis.frequencies) - len(mapped):
        log.warning("sdimage does not cover %d of the planes, which lack short spacings.", lacking)
    return replace(job, dish_maps=maps)


def single_dish(job: Job) -> SingleDish | None:
    """Return the terms of my channels, once the primary beam is known. Q, U and V have none."""
    if (asked := job.settings.dish) is None or job.layout.stokes in POLARISED:
        return None
    frequencies, limit = (
        job.layout.axis.frequencies,
        job.layout.mosaic and job.layout.mosaic.pblimit,
    )
    gains = (job.primary_beam.at(frequencies[channel]) for channel in job.dish_maps)
    with job.stopwatch("gridding"):
        dishes = {
            channel: DishTerm(seen, gain * (gain > (limit or 0)), asked.weight)
            for (channel, seen), gain in zip(job.dish_maps.items(), gains, strict=True)
        }
    return SingleDish(dishes, asked.factor)


def feathered(band: Band, solution: Solution) -> Solution:
    """Return it with a residual in Jy/beam on all scales. The solver's weighs the dish."""
    if solution.dish_scale is None:
        return solution
    residual = solution.residual.copy()
    for plane, term, image, model in zip(
        band.planes, band.terms, residual, solution.whole(), strict=True
    ):
        if dish := plane.dish:
            image[:] = _feathered(dish, term, image - dish.residual(model), model)
    return replace(solution, residual=residual)


def feather_dirty(
    job: Job, terms: Sequence[Interferometer], results: Sequence[ChannelResult]
) -> FluxScale | None:
    """Add the dish to the residuals of a run that does not iterate. Collective."""
    if (whole := single_dish(job)) is None:
        return None
    scale = whole.scale(terms, job.comm, job.nthreads)
    dishes = whole.at_scale(scale, job.comm)
    for term, result in zip(terms, results, strict=True):
        if (dish := dishes.get(term.index)) and not term.blank and result.residual is not None:
            result.residual = _feathered(dish, term, result.residual, result.model)
    if warning := scale_warning(scale, whole.factor):
        log.warning("%s", warning)
    return scale


def _feathered(dish: DishTerm, term: Interferometer, residual: Image, model: Image) -> Image:
    assert term.beam is not None
    image = dish.feathered(residual, model, term.beam.area / math.prod(term.grid.cell))
    return image.astype(np.float32)
