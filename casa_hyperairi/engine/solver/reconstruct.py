"""The solver's outer loop: iterations, major cycles, stops and checkpoints."""

import logging
from collections.abc import Callable

import numpy as np

from casa_hyperairi.arrays import Cube, Mask
from casa_hyperairi.engine.measurement.band import Band
from casa_hyperairi.engine.priors.prior import Prior
from casa_hyperairi.engine.solver.checkpoint import Checkpoint
from casa_hyperairi.engine.solver.data_term import SPACING
from casa_hyperairi.engine.solver.forward_backward import Misfit, measure
from casa_hyperairi.engine.solver.outcome import Progress, Solution
from casa_hyperairi.engine.solver.run import Run
from casa_hyperairi.engine.solver.scale import fit_scale
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.solver.stopping import convergence, depth_reached
from casa_hyperairi.stopwatch import Stopwatch

log = logging.getLogger(__name__)

MOST_CYCLES = 60
"""The cap on major cycles when the user sets none."""


def reconstruct(
    band: Band,
    prior: Prior,
    settings: SolverSettings,
    *,
    start: Cube | None = None,
    support: Mask | None = None,
    checkpoint: Checkpoint | None = None,
    observer: Callable[[Progress], None] | None = None,
    stopwatch: Stopwatch | None = None,
) -> Solution:
    """Reconstruct this rank's planes. Collective.

    The model starts from `start` and is zero outside `support`. A stored `checkpoint` is taken up,
    and `settings.niter` counts its iterations too.
    """
    run = Run(band, prior, settings, start, support, stopwatch or Stopwatch())
    stored = checkpoint.load() if checkpoint else None
    if stored:
        run.restore(stored)
        log.info("Going on from iteration %d of the checkpoint.", run.course.iteration)
    del stored
    stop = _stop_at_once(run)
    while stop is None:
        misfit = run.iterate()
        if misfit is not None:
            if observer:
                observer(run.course.history[-1])
            stop = _review(run, misfit)
        if stop is None and _out_of_iterations(run):
            stop = "niter", run.data.exact_residual(run.estimate)
        if checkpoint and (stop or checkpoint.due()):
            checkpoint.save(run.state())
    reason, residual = stop
    if _wants_scaling(run):
        fit_scale(band, run.estimate, residual, joint=prior.schedule.checked_by == "band")
    return Solution(
        model=run.estimate,
        residual=residual,
        noise=run.noise,
        iterations=run.course.iteration,
        major_cycles=run.data.cycles.count + (reason == "niter" and run.course.iteration > 0),
        stop_reason=reason,
        history=tuple(run.course.history),
    )


def _wants_scaling(run: Run) -> bool:
    """Least squares holds for thermal noise. With calibration errors it would fit those."""
    schedule, level = run.prior.schedule, run.level
    settled = level.settled >= schedule.least_settling
    return bool(run.settings.accelerate and schedule.checked_by and settled and not level.raised)


def _out_of_iterations(run: Run) -> bool:
    return run.settings.niter is not None and run.course.iteration >= run.settings.niter


def _stop_at_once(run: Run) -> tuple[str, Cube] | None:
    """Return the reason and residual of a run that has nothing to do."""
    settings, ending = run.settings, run.course.ending
    reason = None
    if ending and ending[1] == settings.tolerance:
        reason = ending[0]
    elif _out_of_iterations(run):
        reason = "niter"
    elif settings.nmajor == 0:
        reason = "nmajor"
    elif not (settings.threshold or settings.nsigma):
        return None
    empty = not run.band.gather(plane.any() for plane in run.estimate).any()
    residual = run.data.target.copy() if empty else run.data.exact_residual(run.estimate)
    reason = reason or depth_reached(_misfit(run, residual), settings)
    return (reason, residual) if reason else None


def _review(run: Run, misfit: Misfit) -> tuple[str, Cube] | None:
    """Run a major cycle if one is due. Return the reason and residual if the run is over."""
    data, settings, course = run.data, run.settings, run.course
    last = data.cycles.count >= (MOST_CYCLES if settings.nmajor is None else settings.nmajor) - 1
    converged, ripe = convergence(run, settings), _ready_for_tether(run)
    # The last major cycle allowed is kept for the final residual.
    if not converged and (last or not (ripe or _cycle_is_due(run, misfit))):
        return None
    residual, disagreement = run.major_cycle()
    excess = float(np.max(disagreement / run.level.factor))
    log.info(
        "Major cycle %d at iteration %d: convolution was off by %.2g of what the noise allows.",
        data.cycles.count,
        course.iteration,
        excess,
    )
    course.tethered |= ripe and excess <= 1
    if reason := depth_reached(_misfit(run, residual), settings):
        return reason, residual
    if converged and excess <= 1:
        course.ending = [converged, settings.tolerance]
        return converged, residual
    if last:
        log.warning(
            "After %d major cycles the PSF convolution and the exact operator still disagree, so "
            "the model may be wrong far from the centre. Raise nmajor.",
            data.cycles.count,
        )
        return "nmajor", residual
    return None


def _ready_for_tether(run: Run) -> bool:
    wanted = run.settings.accelerate and run.prior.schedule.tether and not run.course.tethered
    return bool(wanted and convergence(run, SolverSettings()))


def _cycle_is_due(run: Run, misfit: Misfit) -> bool:
    iteration = run.course.iteration
    rested = iteration - run.data.cycles.iteration >= SPACING
    if rested and depth_reached(misfit, run.settings):
        return True
    return run.data.stale(run.estimate, iteration, run.level.factor)


def _misfit(run: Run, residual: Cube) -> Misfit:
    supports = [None] * len(residual) if run.support is None else list(run.support)
    return Misfit.gather(run.band, list(map(measure, residual, supports)))
