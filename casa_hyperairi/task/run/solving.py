"""From a job to the solver and back: what it is given, its checkpoint, and its mask."""

import gc
import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from casa_hyperairi.arrays import Cube, Mask
from casa_hyperairi.casa.ms.planes import Reading
from casa_hyperairi.casa.ms.stokes import POLARISED
from casa_hyperairi.engine.data.averaging import OutOfReach
from casa_hyperairi.engine.image.inset import Inset
from casa_hyperairi.engine.image.sky import SkyCube
from casa_hyperairi.engine.priors.build import build_prior
from casa_hyperairi.engine.priors.polarised.prior import PolarisedPrior
from casa_hyperairi.engine.priors.prior import Prior
from casa_hyperairi.engine.priors.settings import PriorSettings
from casa_hyperairi.engine.rounds import solve_given, solve_within
from casa_hyperairi.engine.solver.checkpoint import Checkpoint
from casa_hyperairi.engine.solver.outcome import Solution
from casa_hyperairi.engine.solver.problem import Given
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.task.earlier import previous_run
from casa_hyperairi.task.earlier.guidance import read_alpha
from casa_hyperairi.task.results.result import Result
from casa_hyperairi.task.run.band_depth import BandDepth
from casa_hyperairi.task.run.devices import with_device
from casa_hyperairi.task.run.dish import single_dish
from casa_hyperairi.task.run.finishing import automatic_masks
from casa_hyperairi.task.run.job import Job
from casa_hyperairi.task.run.outcome import channel_results
from casa_hyperairi.task.run.progress import show_progress
from casa_hyperairi.task.run.stokes_part import StokesPart, joined_band, joined_start, split

log = logging.getLogger(__name__)

Done = TypeVar("Done")


@dataclass(frozen=True)
class Solved:
    """One Stokes parameter, or Q and U with their planes in turn."""

    parts: list[StokesPart]
    given: Given
    band: Band
    """The data terms that were fitted."""
    solution: Solution
    priors: "_Priors"
    checkpoint: Checkpoint | None

    def seeded(self, seed: int) -> Given:
        """Return what was given, with another seed for the denoiser's flips and turns."""
        priors = replace(self.priors, settings=replace(self.priors.settings, seed=seed))
        return replace(self.given, build=priors.build)


def with_parts(
    jobs: Sequence[Job], supports: Sequence[Mask | None], work: Callable[[list[StokesPart]], Done]
) -> Done:
    """Read the data of some Stokes parameters, and work on them while they last. Collective.

    If that finds sources which averaging has smeared, it is done again with less averaging.
    """
    while True:
        try:
            with ExitStack() as stack:
                pairs = zip(jobs, supports, strict=True)
                return work([_part(j, stack.enter_context(j.read()), mask) for j, mask in pairs])
        except OutOfReach as need:
            log.info("Reading again, with less averaging, for the sources outside the image.")
            jobs = [job.reaching(need.reach) for job in jobs]
        gc.collect()  # A plane and its data refer to one another.


def _part(job: Job, reading: Reading, support: Mask | None) -> StokesPart:
    band = Band(reading.planes, job.layout.grid.shape, job.comm, job.nthreads)
    return StokesPart(job, reading.channels, support, band)


def solve_parts(
    parts: list[StokesPart],
    starts: list[SkyCube | None],
    prior: PriorSettings,
    intensity: Result | None = None,
) -> Solved:
    """Go on from any checkpoint. `intensity` is the result for Stokes I. Collective."""
    job, start = parts[0].job, joined_start(parts, starts)
    band, channels, support = joined_band(parts)
    guide = None
    if intensity is not None:
        models = [c.model for c, lit in zip(intensity.channels, parts[0].live, strict=True) if lit]
        guide = np.array(models, np.float32).reshape(len(models), *band.shape)
    alphas = [prior.alpha] * len(band.planes) if isinstance(prior.alpha, np.ndarray) else None
    guides: dict[str, Any] = {"mask": support, "startmodel": _whole(start), "alpha": alphas}
    guides |= {} if guide is None else {"Stokes I": guide}
    if dish := single_dish(job):
        guides["sdimage"] = [x for seen in job.dish_maps.values() for x in (seen.values, seen.beam)]
    name = "".join(part.job.layout.stokes for part in parts) if job.layout.stokes_index else ""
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
        prior = with_device(prior, job.comm, job.channels)
    priors = _Priors(job, prior, len(parts), guide)
    given = Given(band, priors.build, job.settings.solver, start, support, job.stopwatch, guide)
    given = replace(given, dish=dish)
    with show_progress(prior.deconvolver) as observer:
        band, solution = solve_given(given, checkpoint, observer)
        if job.settings.output.outlining:
            parts = [_outlined(*pair) for pair in split(parts, band, solution)]
            given = replace(given, support=joined_band(parts)[2])
            if job.settings.convention.dropin:
                given = replace(given, support=_sparing(given.support, _whole(start)))
            band, solution = solve_within(given, band, solution, observer)
    return Solved(parts, given, band, solution, priors, checkpoint)


def _outlined(part: StokesPart, solution: Solution) -> StokesPart:
    """Return a part whose support is the automatic mask of a solution."""
    masks = automatic_masks(part.job, channel_results(part, solution))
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


def prior_settings(job: Job) -> PriorSettings:
    prior, path = job.settings.prior, job.settings.guidance.alpha_image
    if not path:
        return prior
    return replace(prior, alpha=read_alpha(job.layout, job.coordinates, job.primary_beam, path))


def _whole(model: SkyCube | None) -> Cube | None:
    return None if model is None else model.components.deposited(model.pixels)
