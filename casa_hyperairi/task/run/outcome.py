"""From a solution to what is written of it: its checks, its planes and its spectral maps."""

import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Image
from casa_hyperairi.casa.ms.naming import MsNames
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.diagnosis.checks import Diagnosis, diagnose
from casa_hyperairi.engine.diagnosis.dish import dish_fit, scale_warning
from casa_hyperairi.engine.diagnosis.dropped import bad_data_report, bad_data_warning
from casa_hyperairi.engine.diagnosis.residual import residual_warning
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.image.restoration import restore_sky
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.spectra.maps import (
    band_intensity,
    between_planes,
    interpolated_maps,
    spectral_maps,
)
from casa_hyperairi.engine.spectra.points import with_components
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.engine.uncertainty.sharp import sharpness
from casa_hyperairi.task.results.band_images import BandSums
from casa_hyperairi.task.results.result import ChannelResult, Result
from casa_hyperairi.task.run.dish import feathered
from casa_hyperairi.task.run.job import Job
from casa_hyperairi.task.run.stokes_part import StokesPart

log = logging.getLogger(__name__)


def before_and_after(raw: Band, solution: Solution) -> tuple[Image, Image] | None:
    """Return the band's mean restored image from the data as they came, and with any gains."""
    if not isinstance(solution.correction, Gains):
        return None
    sky = SkyCube(solution.model, solution.components)

    def restored(residual: Callable[[int], Image], k: int) -> Image:
        term = raw.terms[k]
        assert term.beam is not None
        image = restore_sky(sky.plane(k), residual(k), term.beam, term.beam, term.grid.cell)
        return image / np.float32(raw.size)

    def before(k: int) -> Image:
        return raw.terms[k].residual(solution.model[k], 1, solution.components.plane(k))

    return raw.total(partial(restored, before)), raw.total(
        partial(restored, solution.residual.__getitem__)
    )


def result_of(
    part: StokesPart,
    solution: Solution,
    start: SkyCube | None,
    errors: NDArray[np.float32] | None,
    uncorrected: tuple[Image, Image] | None,
) -> Result:
    job = part.job
    first = _first(part.channels, start, job.nthreads) if job.settings.output.fullsummary else None
    diagnosis = _diagnose(part, solution, start)
    fit = dish_fit(part.band, solution) if job.settings.output.report else None
    solution = feathered(part.band, solution)
    counts = solution.iterations, solution.major_cycles, solution.history
    outcome = Result(
        channel_results(part, solution, errors),
        solution.stop_reason,
        *counts,
        start=first,
        diagnosis=diagnosis,
        validation=solution.validation,
        safeguards=solution.acted,
        flags=solution.flags,
        reach=job.layout.reach,
        correction=solution.correction,
        uncorrected=uncorrected,
        dish_scale=solution.dish_scale,
        dish_fit=fit,
        sharpness=None
        if errors is None
        else sharpness(part.band, SkyCube(solution.model, solution.components), errors),
        outlined=job.settings.output.outlining is not None,
    )
    return _with_spectral_maps(job, part.band, solution, outcome)


def channel_results(
    part: StokesPart, solution: Solution, errors: NDArray[np.float32] | None = None
) -> list[ChannelResult]:
    support = part.support
    model = SkyCube(solution.model, solution.components)
    channels = [
        _empty(channel, 0 if errors is None else errors.shape[1]) for channel in part.channels
    ]
    for position, result in enumerate(channels):
        result.mask = np.ones(result.model.shape, bool) if support is None else support[position]
        result.points = Points(model.components.positions, np.zeros(len(model.components)))
        result.signed = model.components.signed
    for position, result in enumerate(itertools.compress(channels, part.live)):
        result.sky, result.residual = model.plane(position), solution.residual[position]
        result.noise = solution.noise[part.band.mine][position]
        result.errors = None if errors is None else errors[position]
    return channels


def _diagnose(part: StokesPart, solution: Solution, start: SkyCube | None) -> Diagnosis | None:
    """Check the first Stokes parameter in full. The others add only what their residuals show."""
    job, band = part.job, part.band
    names, drops = MsNames(job.layout), job.settings.solver.drops_bad_data
    with job.stopwatch("diagnosis"):
        if job.layout.stokes_index:
            bad = bad_data_report(band, solution, names, drops)
            found = bad_data_warning(bad), residual_warning(band, solution, bad.share)
            for warning in filter(None, found):
                log.warning("%s%s", subject([job]), warning)
            return None
        named = start if job.settings.guidance.startmodel else None
        diagnosis = diagnose(band, solution, names, job.settings.solver, named)
    of_dish = scale_warning(
        solution.dish_scale, job.settings.dish.factor if job.settings.dish else None
    )
    for warning in filter(None, [*diagnosis.warnings, of_dish]):
        log.warning("%s", warning)
    return diagnosis


def _first(
    channels: list[Interferometer], start: SkyCube | None, nthreads: int
) -> list[ChannelResult]:
    """Return the channels as they were before the first iteration."""
    results = [replace(_empty(channel), residual=channel.dirty) for channel in channels]
    live = (pair for pair in zip(results, channels, strict=True) if not pair[1].blank)
    if start is None:
        return results
    for position, (result, channel) in enumerate(live):
        result.sky = sky = start.plane(position)
        result.residual = channel.residual(sky.pixels, nthreads, sky.points)
    return results


def _empty(channel: Interferometer, draws: int = 0) -> ChannelResult:
    zeros: Image = np.broadcast_to(np.float32(0), channel.dirty.shape)
    return ChannelResult(
        channel.index,
        model=zeros,
        sumwt=channel.sumwt,
        beam=channel.beam,
        psf=channel.psf,
        residual=zeros,
        errors=np.broadcast_to(zeros, (draws, *zeros.shape)) if draws else None,
        rms=channel.rms,
    )


def _with_spectral_maps(job: Job, band: Band, solution: Solution, result: Result) -> Result:
    if job.settings.convention.dropin:
        return result
    if band.size < 2:
        log.info("One plane has no spectral index, so none is fitted.")
        return result
    reffreq = job.layout.axis.reffreq
    with job.stopwatch("spectral fit"):
        sums = BandSums(job, [channel.sumwt for channel in result.channels])
        live = [channel.index for channel in result.channels if channel.sumwt]
        pixels = sums.of_sky(solution.model, live)
        components = sums.components_of_sky(solution.components, live)
        if job.layout.stokes in POLARISED:
            maps, intensity = interpolated_maps(band, SkyCube(pixels, components), reffreq)
            residual = between_planes(band, sums.of_sky(solution.residual, live), reffreq)
        else:
            maps = spectral_maps(band, pixels, solution.noise, reffreq)
            maps, intensity = with_components(maps, band, components, reffreq)
            residual = band_intensity(band, sums.of_sky(solution.residual, live), reffreq)
    return replace(result, maps=maps, intensity=intensity, band_residual=residual)


def subject(jobs: Sequence[Job]) -> str:
    """Return the start of a message that concerns only some of the run's Stokes parameters."""
    names = " and ".join(job.layout.stokes for job in jobs)
    return f"Stokes {names}: " if len(jobs) < len(jobs[0].layout.stokes_axis) else ""
