"""The solver's outer loop: iterations, major cycles, stops and checkpoints."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from casa_hyperairi.arrays import Cube, Mask
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.priors.prior import Prior
from casa_hyperairi.engine.solver.checkpoint import Keeper
from casa_hyperairi.engine.solver.data_term import DataTerm
from casa_hyperairi.engine.solver.iteration import Solver
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.outcome import Progress, Solution
from casa_hyperairi.engine.solver.safeguards.roster import safeguards_for
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.stopping import convergence, depth_reached, is_fitted, rested
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.stopwatch import Stopwatch

log = logging.getLogger(__name__)

MOST_CYCLES = 60
"""The cap on major cycles when the user sets none."""
_ITERATIONS_PER_LOOK = 3
RINGS_FROM = 300.0
"""Sigma. Non-negative pixels stand for a fainter point well enough, so it needs no others."""


def solve(
    band: Band,
    prior: Prior,
    settings: SolverSettings,
    *,
    start: Cube | None = None,
    start_components: Components | None = None,
    support: Mask | None = None,
    checkpoint: Keeper | None = None,
    observer: Callable[[Progress], None] | None = None,
    stopwatch: Stopwatch | None = None,
) -> Solution:
    """Reconstruct this rank's planes. Collective.

    The model starts from the pixels `start` and from `start_components`, and is zero outside
    `support`. A stored `checkpoint` is taken up, and `settings.niter` counts its iterations too.
    """
    data = DataTerm(band, stopwatch or Stopwatch(), start_components)
    constraint = Constraint(_observed(band, support), settings.signed is True)
    state = SolverState(data, prior.schedule, settings, constraint, start)
    solver = Solver(state, prior, safeguards_for(settings, prior.schedule, _solve_convex))
    if stored := checkpoint.load() if checkpoint else None:
        solver.restore(stored)
        log.info("Going on from iteration %d of the checkpoint.", state.record.iteration)
    stop = _stop_at_once(state)
    fresh = not (stored or stop)
    del stored
    # BLAS rounds differently on more threads, and the planes have threads of their own.
    with threadpool_limits(1, "blas"):
        if fresh:
            solver.start()
        reason, residual = stop or _run(solver, checkpoint, observer)
    state.iterates.stand_still()
    for safeguard in solver.safeguards:
        safeguard.finish(state, residual)
    model, sources = state.iterates.estimate, data.sources
    for k, image in enumerate(model):
        image[:] = sources.with_cores(k, image)
    rings = (sources.significance(band) > RINGS_FROM) & (settings.signed is not False)
    return Solution(
        model=model,
        residual=residual,
        noise=state.noise,
        iterations=state.record.iteration,
        major_cycles=data.cycles.count + (reason == "niter" and state.record.iteration > 0),
        stop_reason=reason,
        history=tuple(state.record.history),
        components=Components(sources.positions, sources.flux, rings),
        acted=tuple(state.record.acted),
        constraint=state.constraint,
    )


def _run(
    solver: Solver,
    checkpoint: Keeper | None = None,
    observer: Callable[[Progress], None] | None = None,
) -> tuple[str, Cube]:
    """Iterate until the run is over. Return the reason, and the exact residual."""
    state, stop = solver.state, None
    while stop is None:
        if (misfit := solver.iterate()) is not None:
            if observer:
                observer(state.record.history[-1])
            stop = _review(solver, misfit)
        if stop is None and _out_of_iterations(state):
            stop = "niter", state.data.exact_residual(state.iterates.estimate)
        if checkpoint and (stop or checkpoint.due()):
            checkpoint.save(solver.stored())
    return stop


def _solve_convex(outer: SolverState) -> SolverState:
    """Solve the same data from nothing, with SARA."""
    from casa_hyperairi.engine.priors.sara.prior import SaraPrior

    band, asked = outer.band, outer.settings
    prior = SaraPrior(band, outer.schedule.checked_by == "band", outer.data.stopwatch)
    settings = SolverSettings(
        noisescale=asked.noisescale, signed=asked.signed, without=asked.without
    )
    constraint = Constraint(outer.constraint.support, asked.signed is True)
    data = DataTerm(band, outer.data.stopwatch)
    state = SolverState(data, prior.schedule, settings, constraint, None)
    solver = Solver(state, prior, safeguards_for(settings, prior.schedule, _solve_convex))
    solver.start()
    _run(solver)
    return state


def _observed(band: Band, support: Mask | None) -> Mask | None:
    """Return the support less the pixels that the data say nothing about."""
    masks = [plane.operator.observed for plane in band.planes]
    if all(mask is None for mask in masks):
        return support
    observed = np.array([np.ones(band.shape, bool) if mask is None else mask for mask in masks])
    return observed if support is None else observed & support


def _out_of_iterations(state: SolverState) -> bool:
    return state.settings.niter is not None and state.record.iteration >= state.settings.niter


def _stop_at_once(state: SolverState) -> tuple[str, Cube] | None:
    """Return the reason and residual of a run that has nothing to do."""
    settings, ending, estimate = state.settings, state.record.ending, state.iterates.estimate
    reason = None
    if ending and ending[1] == settings.tolerance:
        reason = ending[0]
    elif _out_of_iterations(state):
        reason = "niter"
    elif settings.nmajor == 0:
        reason = "nmajor"
    elif not (settings.threshold or settings.nsigma):
        return None
    residual = state.data.exact_residual(estimate)
    reason = reason or _depth_reached(state, residual)
    return (reason, residual) if reason else None


def _review(solver: Solver, misfit: Misfit) -> tuple[str, Cube] | None:
    """Run a major cycle if one is due. Return the reason and residual if the run is over."""
    state = solver.state
    data, settings = state.data, state.settings
    last = data.cycles.count >= (MOST_CYCLES if settings.nmajor is None else settings.nmajor) - 1
    converged = convergence(state, settings)
    # The last major cycle allowed is kept for the final residual.
    if not converged and (last or not _cycle_is_due(solver, misfit)):
        return None
    correction = solver.major_cycle()
    residual, excess = correction.residual, correction.excess(state.level.factor)
    log.info(
        "Major cycle %d at iteration %d: convolution was off by %.2g of what the noise allows.",
        *(data.cycles.count, state.record.iteration, excess),
    )
    if reason := _depth_reached(state, residual):
        return reason, residual
    if converged and excess <= 1:
        converged = converged if is_fitted(state, residual) else "unfitted"
        state.record.ending = [converged, settings.tolerance]
        return converged, residual
    if last:
        log.warning(
            "After %d major cycles the PSF convolution and the exact operator still disagree, so "
            "the model may be wrong far from the centre. Raise nmajor.",
            data.cycles.count,
        )
        return "nmajor", residual
    return None


def _depth_reached(state: SolverState, residual: Cube) -> str | None:
    measure = state.settings.depth or partial(Misfit.of, state.band, state.constraint)
    return depth_reached(measure(residual), state.settings)


def _seems_deep_enough(state: SolverState, misfit: Misfit) -> bool:
    """Judge by convolution. Other figures than the iteration's own cost one, so they are rarer."""
    if state.settings.depth is None:
        return bool(depth_reached(misfit, state.settings))
    if state.record.iteration % _ITERATIONS_PER_LOOK:
        return False
    residual = state.band.zeros()
    for k, plane in enumerate(state.iterates.estimate):
        residual[k] = state.data.residual(k, plane)
    return bool(_depth_reached(state, residual))


def _cycle_is_due(solver: Solver, misfit: Misfit) -> bool:
    state = solver.state
    if any(safeguard.wants_major_cycle(state) for safeguard in solver.safeguards):
        return True
    if rested(state) and _seems_deep_enough(state, misfit):
        return True
    # After annealing the remedies read the residual. They must not act on an error of convolution.
    level, estimate = state.level, state.iterates.estimate
    urgent = state.recipe.anneals and level.settled == 1
    return state.data.stale(estimate, state.record.iteration, level.factor, urgent)
