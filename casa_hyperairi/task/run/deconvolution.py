"""A run that iterates: from visibilities to this rank's planes of every product."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.uncertainty.draws import draw_errors
from casa_hyperairi.task.earlier import previous_run
from casa_hyperairi.task.earlier.guidance import read_start, read_support
from casa_hyperairi.task.results.result import Result
from casa_hyperairi.task.run.dirty import image_without_iterating
from casa_hyperairi.task.run.job import Job
from casa_hyperairi.task.run.outcome import before_and_after, result_of, subject
from casa_hyperairi.task.run.solving import prior_settings, solve_parts, with_parts
from casa_hyperairi.task.run.stokes_part import (
    StokesPart,
    part_of_sky,
    split,
)

log = logging.getLogger(__name__)


def deconvolve(jobs: Sequence[Job], intensity: Result | None = None) -> list[Result]:
    """Read the data of one Stokes parameter, or of Q and U, and iterate. Collective.

    `intensity` is the result for Stokes I, which then guides them.
    """
    job, prior = jobs[0], prior_settings(jobs[0])
    supports, starts = [read_support(j) for j in jobs], [read_start(j) for j in jobs]
    _require_earlier_run(job)
    if not any(job.comm.gather(any(support is None or support.any() for support in supports))):
        log.warning(
            "%smask and pbmask leave no pixel to reconstruct, so nothing is deconvolved. Check "
            "that the mask overlaps the image, or leave it out: none is needed.",
            subject(jobs),
        )
        return [_left_empty(j) for j in jobs]

    def solve(parts: list[StokesPart]) -> list[Result]:
        if all(job.comm.gather(np.array_equal(parts[0].live, parts[-1].live))):
            return _reconstruct(parts, starts, prior, intensity)
        log.info("Q and U have data in different planes, so each is reconstructed alone.")
        return [_reconstruct([p], [starts[k]], prior, intensity)[0] for k, p in enumerate(parts)]

    return with_parts(jobs, supports, solve)


def _left_empty(job: Job) -> Result:
    return replace(image_without_iterating(job), stop_reason="zero mask")


def _reconstruct(
    parts: list[StokesPart],
    starts: list[SkyCube | None],
    prior: PriorSettings,
    intensity: Result | None,
) -> list[Result]:
    solved, errors = solve_parts(parts, starts, prior, intensity), None
    job, given, band, solution = parts[0].job, solved.given, solved.band, solved.solution
    if count := job.settings.output.nrealizations:
        log.info("Imaging %d draws, for the errors.", count)
        with job.stopwatch("realizations"):
            folder = solved.checkpoint.path / "draws" if solved.checkpoint else None
            errors = draw_errors(solved.seeded, band, solution, count, prior.seed, folder)
    return [
        result_of(
            *pair,
            given.start and part_of_sky(given.start, planes),
            None if errors is None else errors[planes],
            before_and_after(given.band, solution) if job.settings.output.report else None,
        )
        for k, pair in enumerate(split(solved.parts, band, solution))
        for planes in [slice(k, None, len(parts))]
    ]


def _require_earlier_run(job: Job) -> None:
    for switch, suffix in (("calcres", "residual"), ("calcpsf", "psf")):
        if not getattr(job.settings.output, switch):
            previous_run.required_planes(job, suffix, switch)
            log.info("%s=False goes on from the earlier run; the data are gridded again.", switch)
