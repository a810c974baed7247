"""A run that iterates: from visibilities to this rank's planes of every product."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask
from casa_hyperairi.casa.planes import Channel
from casa_hyperairi.engine.measurement.band import Band
from casa_hyperairi.engine.measurement.components import Points
from casa_hyperairi.engine.measurement.sky import SkyCube
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.solver.loop import solve
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.solver.variability import model_error
from casa_hyperairi.engine.spectra.maps import band_intensity, spectral_maps
from casa_hyperairi.engine.spectra.points import with_components
from casa_hyperairi.report.diagnosis import diagnose
from casa_hyperairi.task import previous_run
from casa_hyperairi.task.band_images import BandSums
from casa_hyperairi.task.dirty import image_without_iterating
from casa_hyperairi.task.guidance import read_alpha, read_start, read_support
from casa_hyperairi.task.job import Job
from casa_hyperairi.task.progress import show_progress
from casa_hyperairi.task.result import ChannelResult, Result

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Problem:
    """What the solver is given. All of it is for my channels that hold data."""

    band: Band
    channels: list[Channel]
    prior: PriorSettings
    start: SkyCube | None
    support: Mask | None


def deconvolve(job: Job) -> Result:
    """Read the data and iterate. Collective."""
    support, start, prior = read_support(job), read_start(job), _prior_settings(job)
    _require_earlier_run(job)
    if not any(job.comm.gather(support is None or bool(support.any()))):
        log.warning(
            "mask and pbmask leave no pixel to reconstruct, so nothing is deconvolved. Check that "
            "the mask overlaps the image, or leave it out: none is needed."
        )
        return replace(image_without_iterating(job), stop_reason="zero mask")
    with job.read() as reading:
        live = np.array([not channel.blank for channel in reading.channels], bool)
        problem = _Problem(
            Band(reading.planes, job.layout.grid.shape, job.comm, job.nthreads),
            [channel for channel in reading.channels if not channel.blank],
            prior,
            None if start is None else start.select(live),
            None if support is None else support[live],
        )
        del start
        solution, start = _solve(job, problem, live)
        first = _first(job, reading.channels, start) if job.settings.output.fullsummary else None
        del start
        with job.stopwatch("diagnosis"):
            diagnosis = diagnose(problem.band, solution, problem.channels, job.layout.grid)
        for warning in diagnosis.warnings:
            log.warning("%s", warning)
        errors = _model_error(job, problem, solution)
    model = SkyCube(solution.model, solution.components)
    channels = [_empty(channel, errors is not None) for channel in reading.channels]
    for position, result in enumerate(channels):
        result.mask = np.ones(result.model.shape, bool) if support is None else support[position]
        result.points = Points(model.components.positions, np.zeros(len(model.components)))
        result.signed = model.components.signed
    for position, result in enumerate(c for c, lit in zip(channels, live, strict=True) if lit):
        result.sky, result.residual = model.plane(position), solution.residual[position]
        result.noise = solution.noise[problem.band.mine][position]
        result.model_error = None if errors is None else errors[position]
    counts = solution.iterations, solution.major_cycles, solution.history
    outcome = Result(channels, solution.stop_reason, *counts, start=first, diagnosis=diagnosis)
    return _with_spectral_maps(job, problem.band, solution, outcome)


def _prior_settings(job: Job) -> PriorSettings:
    prior, path = job.settings.prior, job.settings.guidance.alpha_image
    return replace(prior, alpha=read_alpha(job, path)) if path else prior


def _require_earlier_run(job: Job) -> None:
    for switch, suffix in (("calcres", "residual"), ("calcpsf", "psf")):
        if not getattr(job.settings.output, switch):
            previous_run.required_planes(job, suffix, switch)
            log.info("%s=False goes on from the earlier run; the data are gridded again.", switch)


def _solve(job: Job, problem: _Problem, live: Mask) -> tuple[Solution, SkyCube | None]:
    """Return the solution, and the model that it started from."""
    band, start, alpha = problem.band, problem.start, problem.prior.alpha
    alphas = [alpha] * len(band.planes) if isinstance(alpha, np.ndarray) else None
    guides = {"mask": problem.support, "startmodel": _whole(start), "alpha": alphas}
    checkpoint, resumes = previous_run.open_checkpoint(job, band, problem.channels, guides)
    if not resumes and start is None and not job.settings.output.calcres:
        stored = previous_run.stored_model(job)
        start = None if stored is None else stored.select(live)
    with job.stopwatch("loading"):
        prior = build_prior(band, problem.prior, job.stopwatch)
    with show_progress(problem.prior.deconvolver, job.comm.rank == 0) as observer:
        solution = solve(
            band,
            prior,
            job.settings.solver,
            start=None if start is None else start.pixels,
            start_components=None if start is None else start.components,
            support=problem.support,
            checkpoint=checkpoint,
            observer=observer,
            stopwatch=job.stopwatch,
        )
    return solution, start


def _whole(model: SkyCube | None) -> Cube | None:
    return None if model is None else model.components.deposited(model.pixels)


def _first(job: Job, channels: list[Channel], start: SkyCube | None) -> list[ChannelResult]:
    """Return the channels as they were before the first iteration."""
    results = [replace(_empty(channel, False), residual=channel.dirty) for channel in channels]
    live = (pair for pair in zip(results, channels, strict=True) if not pair[1].blank)
    if start is None:
        return results
    for position, (result, channel) in enumerate(live):
        result.sky = sky = start.plane(position)
        result.residual = channel.residual(sky.pixels, job.nthreads, sky.points)
    return results


def _model_error(job: Job, problem: _Problem, solution: Solution) -> Cube | None:
    if not (count := job.settings.output.nrealizations):
        return None
    log.info("Reconstructing %d more times for .model.error.", count)
    settings = problem.prior, job.settings.solver
    with job.stopwatch("realizations"):
        return model_error(
            problem.band, solution, problem.channels, *settings, count, problem.support
        )


def _empty(channel: Channel, with_error: bool) -> ChannelResult:
    zeros: Image = np.broadcast_to(np.float32(0), channel.psf.shape)
    return ChannelResult(
        channel.index,
        model=zeros,
        sumwt=channel.sumwt,
        beam=channel.beam,
        psf=channel.psf,
        residual=zeros,
        model_error=zeros if with_error else None,
        rms=channel.rms,
    )


def _with_spectral_maps(job: Job, band: Band, solution: Solution, result: Result) -> Result:
    if band.size < 2:
        log.info("One plane has no spectral index, so none is fitted.")
        return result
    reffreq = job.layout.axis.reffreq
    with job.stopwatch("spectral fit"):
        sums = BandSums(job, [channel.sumwt for channel in result.channels])
        live = [channel.index for channel in result.channels if channel.sumwt]
        maps = spectral_maps(band, sums.of_sky(solution.model, live), solution.noise, reffreq)
        components = sums.components_of_sky(solution.components, live)
        maps, intensity = with_components(maps, band, components, reffreq)
        residual = band_intensity(band, sums.of_sky(solution.residual, live), reffreq)
    return replace(result, maps=maps, intensity=intensity, band_residual=residual)
