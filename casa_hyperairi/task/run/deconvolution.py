"""A run that iterates: from visibilities to this rank's planes of every product."""

import itertools
import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casa_hyperairi.arrays import Cube, Image, Mask
from casa_hyperairi.casa.ms.naming import MsNames
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.engine.calibration.gains import Gains
from casa_hyperairi.engine.diagnosis.checks import Diagnosis, diagnose
from casa_hyperairi.engine.diagnosis.dish import dish_fit, scale_warning
from casa_hyperairi.engine.diagnosis.dropped import bad_data_report, bad_data_warning
from casa_hyperairi.engine.diagnosis.residual import residual_warning
from casa_hyperairi.engine.ensemble import model_error
from casa_hyperairi.engine.image.components import Points
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.image.restoration import restore_sky
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.polarised.prior import PolarisedPrior
from casa_hyperairi.engine.priors.prior import Prior
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.rounds import solve_given, solve_within
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.solver.problem import Given
from casa_hyperairi.engine.spectra.maps import (
    band_intensity,
    between_planes,
    interpolated_maps,
    spectral_maps,
)
from casa_hyperairi.engine.spectra.points import with_components
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.engine.terms.interferometer import Interferometer
from casa_hyperairi.task.earlier import previous_run
from casa_hyperairi.task.earlier.guidance import read_alpha, read_start, read_support
from casa_hyperairi.task.results.band_images import BandSums
from casa_hyperairi.task.results.result import ChannelResult, Result
from casa_hyperairi.task.run.band_depth import BandDepth
from casa_hyperairi.task.run.devices import with_device
from casa_hyperairi.task.run.dirty import image_without_iterating
from casa_hyperairi.task.run.dish import feathered, single_dish
from casa_hyperairi.task.run.finishing import automatic_masks
from casa_hyperairi.task.run.job import Job
from casa_hyperairi.task.run.progress import show_progress
from casa_hyperairi.task.run.stokes_part import (
    StokesPart,
    joined_band,
    joined_start,
    part_of_band,
    part_of_sky,
    part_of_solution,
)

log = logging.getLogger(__name__)


def deconvolve(jobs: Sequence[Job], intensity: Result | None = None) -> list[Result]:
    """Read the data of one Stokes parameter, or of Q and U, and iterate. Collective.

    `intensity` is the result for Stokes I, which then guides them.
    """
    job, prior = jobs[0], _prior_settings(jobs[0])
    supports, starts = [read_support(j) for j in jobs], [read_start(j) for j in jobs]
    _require_earlier_run(job)
    if not any(job.comm.gather(any(support is None or support.any() for support in supports))):
        log.warning(
            "%smask and pbmask leave no pixel to reconstruct, so nothing is deconvolved. Check "
            "that the mask overlaps the image, or leave it out: none is needed.",
            _subject(jobs),
        )
        return [_left_empty(j) for j in jobs]
    with ExitStack() as stack:
        parts = []
        for part, support in zip(jobs, supports, strict=True):
            reading = stack.enter_context(part.read())
            band = Band(reading.planes, job.layout.grid.shape, job.comm, job.nthreads)
            parts.append(StokesPart(part, reading.channels, support, band))
        if all(job.comm.gather(np.array_equal(parts[0].live, parts[-1].live))):
            return _reconstruct(parts, starts, prior, intensity)
        log.info("Q and U have data in different planes, so each is reconstructed alone.")
        return [_reconstruct([p], [starts[k]], prior, intensity)[0] for k, p in enumerate(parts)]


def _left_empty(job: Job) -> Result:
    return replace(image_without_iterating(job), stop_reason="zero mask")


def _subject(jobs: Sequence[Job]) -> str:
    """Return the start of a message that concerns only some of the run's Stokes parameters."""
    names = " and ".join(job.layout.stokes for job in jobs)
    return f"Stokes {names}: " if len(jobs) < len(jobs[0].layout.stokes_axis) else ""


def _reconstruct(
    parts: list[StokesPart],
    starts: list[SkyCube | None],
    prior: PriorSettings,
    intensity: Result | None,
) -> list[Result]:
    job, start = parts[0].job, joined_start(parts, starts)
    band, channels, support = joined_band(parts)
    guide = None
    if intensity is not None:
        models = [c.model for c, lit in zip(intensity.channels, parts[0].live, strict=True) if lit]
        guide = np.array(models, np.float32).reshape(len(models), *band.shape)
    alphas = [prior.alpha] * len(band.planes) if isinstance(prior.alpha, np.ndarray) else None
    guides = {"mask": support, "startmodel": _whole(start), "alpha": alphas}
    guides |= {} if guide is None else {"Stokes I": guide}
    if dish := single_dish(job):
        guides["sdimage"] = [seen.values for seen in job.dish_maps.values()]
        guides["the dish's beam"] = [seen.beam for seen in job.dish_maps.values()]
    name = "".join(part.job.layout.stokes for part in parts) if job.stokes_index else ""
    if job.settings.convention.dropin:
        checkpoint, resumes = None, False
        job, support = _with_band_depth(parts), _sparing(support, _whole(start))
    elif job.neighbours:  # The data that it would belong to change with the other fields' models.
        checkpoint, resumes = None, False
    else:
        checkpoint, resumes = previous_run.open_checkpoint(job, band, channels, guides, name)
    if not resumes and start is None and not job.settings.output.calcres:
        start = joined_start(parts, [previous_run.stored_model(part.job) for part in parts])
    with job.stopwatch("loading"):
        prior = with_device(prior, job)
    priors = _Priors(job, prior, len(parts), guide)
    given = Given(band, priors.build, job.settings.solver, start, support, job.stopwatch, guide)
    given = replace(given, dish=dish)
    with show_progress(prior.deconvolver, job.comm.rank == 0) as observer:
        band, solution = solve_given(given, checkpoint, observer)
        if job.settings.output.outlining:
            parts = [_outlined(*pair) for pair in _split(parts, band, solution)]
            given = replace(given, support=joined_band(parts)[2])
            if job.settings.convention.dropin:
                given = replace(given, support=_sparing(given.support, _whole(start)))
            band, solution = solve_within(given, band, solution, observer)
    errors = None
    if count := job.settings.output.nrealizations:
        log.info("Reconstructing %d more times for .model.error.", count)
        with job.stopwatch("realizations"):
            errors = model_error(partial(priors.seeded, given), band, solution, count, prior.seed)
    return [
        _result(
            *pair,
            None if start is None else part_of_sky(start, planes),
            None if errors is None else errors[planes],
            _before_and_after(given.band, solution) if job.settings.output.report else None,
        )
        for k, pair in enumerate(_split(parts, band, solution))
        for planes in [slice(k, None, len(parts))]
    ]


def _before_and_after(raw: Band, solution: Solution) -> tuple[Image, Image] | None:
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


def _split(
    parts: list[StokesPart], band: Band, solution: Solution
) -> list[tuple[StokesPart, Solution]]:
    """Return each part with the data that were fitted, and its own planes of the solution."""
    slices = [slice(k, None, len(parts)) for k in range(len(parts))]
    return [
        (part.fitted(part_of_band(band, planes)), part_of_solution(solution, planes))
        for part, planes in zip(parts, slices, strict=True)
    ]


def _outlined(part: StokesPart, solution: Solution) -> StokesPart:
    """Return a part whose support is the automatic mask of a solution."""
    masks = automatic_masks(part.job, _channels(part, solution, None))
    return replace(part, support=np.reshape(masks, (len(masks), *part.band.shape)) > 0)


@dataclass(frozen=True)
class _Priors:
    """Builds the prior of one Stokes parameter, or of Q and U."""

    job: Job
    settings: PriorSettings
    parts: int
    intensity: Cube | None

    def build(self, band: Band, inset: Inset) -> Prior:
        settings, stopwatch = self.settings, self.job.stopwatch
        if isinstance(settings.alpha, np.ndarray):
            settings = replace(settings, alpha=inset.cut(settings.alpha))
        with stopwatch("loading"):
            if self.job.layout.stokes not in POLARISED:
                return build_prior(band, settings, stopwatch)
            guide = None if self.intensity is None else inset.cut(self.intensity)
            return PolarisedPrior(band, settings, stopwatch, parts=self.parts, intensity=guide)

    def seeded(self, given: Given, seed: int) -> Given:
        return replace(given, build=replace(self, settings=replace(self.settings, seed=seed)).build)


def _with_band_depth(parts: list[StokesPart]) -> Job:
    """Return the job whose stops hold for the band's residual, if only that is written."""
    job = parts[0].job
    solver = job.settings.solver
    if job.settings.band_terms and (solver.threshold or solver.nsigma):
        solver = replace(solver, depth=BandDepth(parts))
    return replace(job, settings=replace(job.settings, solver=solver))


def _sparing(support: Mask | None, start: Cube | None) -> Mask | None:
    """tclean keeps what a model holds outside a later mask."""
    return support if support is None or start is None else support | (start != 0)


def _result(
    part: StokesPart,
    solution: Solution,
    start: SkyCube | None,
    errors: Cube | None,
    uncorrected: tuple[Image, Image] | None,
) -> Result:
    job = part.job
    first = _first(job, part.channels, start) if job.settings.output.fullsummary else None
    diagnosis = _diagnose(part, solution, start)
    fit = dish_fit(part.band, solution) if job.settings.output.report else None
    solution = feathered(part.band, solution)
    counts = solution.iterations, solution.major_cycles, solution.history
    outcome = Result(
        _channels(part, solution, errors),
        solution.stop_reason,
        *counts,
        start=first,
        diagnosis=diagnosis,
        validation=solution.validation,
        safeguards=solution.acted,
        flags=solution.flags,
        correction=solution.correction,
        uncorrected=uncorrected,
        dish_scale=solution.dish_scale,
        dish_fit=fit,
        outlined=job.settings.output.outlining is not None,
    )
    return _with_spectral_maps(job, part.band, solution, outcome)


def _channels(part: StokesPart, solution: Solution, errors: Cube | None) -> list[ChannelResult]:
    support = part.support
    model = SkyCube(solution.model, solution.components)
    channels = [_empty(channel, errors is not None) for channel in part.channels]
    for position, result in enumerate(channels):
        result.mask = np.ones(result.model.shape, bool) if support is None else support[position]
        result.points = Points(model.components.positions, np.zeros(len(model.components)))
        result.signed = model.components.signed
    for position, result in enumerate(itertools.compress(channels, part.live)):
        result.sky, result.residual = model.plane(position), solution.residual[position]
        result.noise = solution.noise[part.band.mine][position]
        result.model_error = None if errors is None else errors[position]
    return channels


def _diagnose(part: StokesPart, solution: Solution, start: SkyCube | None) -> Diagnosis | None:
    """Check the first Stokes parameter in full. The others add only what their residuals show."""
    job, band = part.job, part.band
    names, drops = MsNames(job.layout), job.settings.solver.drops_bad_data
    with job.stopwatch("diagnosis"):
        if job.stokes_index:
            bad = bad_data_report(band, solution, names, drops)
            found = bad_data_warning(bad), residual_warning(band, solution, bad.share)
            for warning in filter(None, found):
                log.warning("%s%s", _subject([job]), warning)
            return None
        named = start if job.settings.guidance.startmodel else None
        diagnosis = diagnose(band, solution, names, job.settings.solver, named)
    of_dish = scale_warning(solution.dish_scale, job.settings.dish and job.settings.dish.factor)
    for warning in filter(None, [*diagnosis.warnings, of_dish]):
        log.warning("%s", warning)
    return diagnosis


def _prior_settings(job: Job) -> PriorSettings:
    prior, path = job.settings.prior, job.settings.guidance.alpha_image
    return replace(prior, alpha=read_alpha(job, path)) if path else prior


def _require_earlier_run(job: Job) -> None:
    for switch, suffix in (("calcres", "residual"), ("calcpsf", "psf")):
        if not getattr(job.settings.output, switch):
            previous_run.required_planes(job, suffix, switch)
            log.info("%s=False goes on from the earlier run; the data are gridded again.", switch)


def _whole(model: SkyCube | None) -> Cube | None:
    return None if model is None else model.components.deposited(model.pixels)


def _first(job: Job, channels: list[Interferometer], start: SkyCube | None) -> list[ChannelResult]:
    """Return the channels as they were before the first iteration."""
    results = [replace(_empty(channel, False), residual=channel.dirty) for channel in channels]
    live = (pair for pair in zip(results, channels, strict=True) if not pair[1].blank)
    if start is None:
        return results
    for position, (result, channel) in enumerate(live):
        result.sky = sky = start.plane(position)
        result.residual = channel.residual(sky.pixels, job.nthreads, sky.points)
    return results


def _empty(channel: Interferometer, with_error: bool) -> ChannelResult:
    zeros: Image = np.broadcast_to(np.float32(0), channel.dirty.shape)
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
