"""The order in which Stokes parameters are reconstructed: I, then Q with U, then V."""

import itertools
import logging
from dataclasses import replace

from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.task.results.result import Result
from casa_hyperairi.task.run.deconvolution import deconvolve
from casa_hyperairi.task.run.job import Job
from casa_hyperairi.task.run.selfcal import corrected_by
from casa_hyperairi.task.run.stokes_checks import warn_of_excess

log = logging.getLogger(__name__)


def deconvolve_every_stokes(job: Job) -> list[Result]:
    """Return a result for each plane of the Stokes axis. Collective."""
    results: list[Result] = []
    has_intensity = job.layout.stokes_axis[0] == "I"
    for name, members in itertools.groupby(job.by_stokes(), _group):
        jobs = [corrected_by(m, results[0].correction) if results else m for m in members]
        if len(job.layout.stokes_axis) > 1:
            log.info("Reconstructing Stokes %s.", name)
        intensity = results[0] if results and has_intensity else None
        results += deconvolve([_prepared(member, len(jobs)) for member in jobs], intensity)
        if intensity is not None:
            warn_of_excess(job, name, intensity, results[-len(jobs) :])
    return results


def _group(job: Job) -> str:
    linear = {"Q", "U"}
    paired = job.layout.stokes in linear and linear <= set(job.layout.stokes_axis)
    return "Q and U" if paired else job.layout.stokes


def _prepared(job: Job, together: int) -> Job:
    settings = job.settings
    if job.layout.stokes in POLARISED:
        settings = replace(settings, solver=replace(settings.solver, signed=True))
    return replace(job, settings=settings, visibility_memory=job.visibility_memory // together)
