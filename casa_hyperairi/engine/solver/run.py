"""One round: iterations and major cycles on a frozen problem, until there is a result to judge."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, TypeAlias

import numpy as np

from casa_hyperairi.arrays import Cube, Mask, Vector
from casa_hyperairi.engine.image.components import Components
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.priors.constraint import Constraint
from casa_hyperairi.engine.priors.prior import Prior, State
from casa_hyperairi.engine.solver.excess import excess_of
from casa_hyperairi.engine.solver.iteration import Solver
from casa_hyperairi.engine.solver.misfit import Misfit
from casa_hyperairi.engine.solver.outcome import Progress, Solution
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.safeguards.roster import safeguards_for
from casa_hyperairi.engine.solver.safeguards.safeguard import CHECKUP, is_checkup
from casa_hyperairi.engine.solver.sources.sources import spectral_slopes
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.stopping import convergence, depth_reached, is_fitted, rested
from casa_hyperairi.engine.terms.band import Band
from casa_hyperairi.meter import metered

log = logging.getLogger(__name__)

Stage: TypeAlias = Literal["diverged", "checkup", "stopped", "end"]
"""'stopped' is for a round that a limit has stopped before its checkup. 'end' comes after it."""

MOST_CYCLES = 60
"""The cap on major cycles when the user sets none."""
FITTED = 1.1
"""A residual up to this many times the noise shows nothing that the model lacks."""
RINGS_FROM = 300.0
"""Sigma. Non-negative pixels stand for a fainter point well enough, so it needs no others."""
_ITERATIONS_PER_LOOK = 3
"""Between looks at a stop that costs a convolution of its own."""
_JUDGED_PLANES = 3
"""Errors grow with the flux, so these many of the brightest planes show whether there are any."""


@dataclass(frozen=True, eq=False)
class RoundResult:
    """A round at one of its stages. Every property is collective."""

    stage: Stage
    run: "Run"
    misfit: Misfit
    flux: float
    """The model's, as a mean over planes."""

    @property
    def state(self) -> SolverState:
        return self.run.state

    @property
    def unfitted(self) -> bool:
        return bool(np.max(self.misfit.rms / self.state.band.rms) > FITTED)

    @cached_property
    def excess(self) -> Vector:
        """Each plane's errors over its thermal noise, by its residual image or its visibilities."""
        state, band = self.state, self.state.band
        flux = band.gather(
            abs(state.sky(k).whole()).sum(dtype=float) for k in range(len(band.planes))
        )
        brightest = np.argsort(-flux / band.rms, kind="stable")[:_JUDGED_PLANES]
        return np.maximum(self._shown, self.errors(np.isin(range(band.size), brightest)))

    def excess_of_all(self) -> Vector:
        """Return the same with the visibilities of every plane judged."""
        return np.maximum(self._shown, self.errors(np.ones(self.state.band.size, bool)))

    def errors(self, planes: Mask) -> Vector:
        """Return the same by visibilities alone, for these planes, and 0 for the others.

        The residual image also holds sky that is yet to be fitted, on which the baselines of a uv
        cell agree. It stands in only where some of the data are no visibilities.
        """
        state, band, known = self.state, self.state.band, self._errors

        def measure(k: int) -> float:
            plane, place = band.planes[k], band.mine.start + k
            if not wanted[place]:
                return 0.0
            found = excess_of(plane, state.sky(k), band.threads_per_plane)
            return max(found, self._shown[place]) if plane.dish or not plane.term else found

        if (wanted := planes & (known == 0)).any():
            count = min(int(wanted.sum()), len(band.planes))
            with state.data.stopwatch("validation"), metered("Checking", count):
                known += band.gather(band.map(measure, range(len(band.planes))))
        return known * planes

    @cached_property
    def _errors(self) -> Vector:
        return np.zeros(self.state.band.size)

    @property
    def _shown(self) -> Vector:
        return self.misfit.rms / self.state.band.rms

    @cached_property
    def solution(self) -> Solution:
        """That on the window, at the end."""
        return self.run.finish()

    @cached_property
    def on_all_pixels(self) -> tuple[Band, Solution]:
        """The data terms and the solution of the whole image, at the end."""
        problem = self.run.problem
        if problem.window.whole and not problem.evened:
            return problem.band, self.solution
        with problem.given.stopwatch("gridding"):
            return _pasted(problem, self.solution)


class Run:
    """A round, from its start or from a `stored` state. Every method is collective."""

    def __init__(self, problem: Problem, prior: Prior, stored: State | None = None) -> None:
        self.prior = prior
        self.state = state = SolverState(problem, prior.schedule)
        self.solver = Solver(state, prior, safeguards_for(state))
        self._stage: Stage | None = None
        self._misfit = Misfit(*[np.full(state.band.size, np.inf)] * 3)
        if stored:
            self.solver.restore(stored)
        self._stop = _stop_at_once(state)
        if not (stored or self._stop):
            self.solver.start()

    @property
    def problem(self) -> Problem:
        return self.state.problem

    def stored(self) -> State:
        return self.solver.stored()

    def advance(
        self, observer: Callable[[Progress], None] | None, keep: Callable[[bool], None]
    ) -> RoundResult:
        """Iterate to the next stage. `keep(ended)` is called wherever the state may be stored."""
        state, record = self.state, self.state.record
        if self._stage == "checkup":
            for safeguard in self.solver.safeguards:
                safeguard.after_checkup(state)
            self._look_back(self._misfit, keep)
        elif self._stage == "stopped":
            keep(True)
        while self._stop is None:
            if (done := self.solver.iterate()) is None:
                return self._result("diverged", self._misfit)
            if observer:
                observer(record.history[-1])
            if is_checkup(state, done):
                record.checkups, self._misfit = 1 if state.level.annealing else 2, done.misfit
                return self._result("checkup", done.misfit)
            self._look_back(done.misfit, keep)
        misfit = Misfit.of(state.band, state.constraint, self._stop[1])
        # A few iterations leave the level above the residual, and so have fitted no error.
        shallow = state.level.headroom > np.max(misfit.robust_rms / state.band.rms)
        deep = record.iteration and not (self._stop[0] == "niter" and shallow)
        unchecked = deep and not record.checkups and self._stage != "stopped"
        return self._result("stopped" if unchecked else "end", misfit)

    def settle_at(self, level: float, most: int) -> bool:
        """Anneal to a final `level`, and iterate up to `most` times there. False is divergence."""
        state = self.state
        state.level.lower_to(level, state.schedule)
        while state.level.settled < most and not convergence(state, state.settings):
            if (done := self.solver.iterate()) is None:
                return False
            for safeguard in self.solver.safeguards if state.level.settled == CHECKUP else ():
                safeguard.after_checkup(state)
            _review(self.solver, done.misfit)
        return True

    def skies(self) -> list[Sky]:
        """Return the present sky of each of my planes."""
        return [self.state.data.sources.sky(*p) for p in enumerate(self.state.iterates.estimate)]

    def finished_skies(self) -> list[Sky]:
        """Return the sky of each of my planes as it would be if the round ended now."""
        state, iterates = self.state, self.state.iterates
        going_on, iterates.estimate = iterates.estimate, iterates.estimate.copy()
        residual = state.data.exact_residual(going_on)
        for safeguard in self.solver.safeguards:
            safeguard.finish(state, residual)
        finished, iterates.estimate = iterates.estimate, going_on
        return [state.data.sources.sky(*pair) for pair in enumerate(finished)]

    def finish(self) -> Solution:
        """Return the solution on the window. The round cannot go on after that."""
        assert self._stop is not None
        state, (reason, residual) = self.state, self._stop
        state.iterates.stand_still()
        for safeguard in self.solver.safeguards:
            safeguard.finish(state, residual)
        model, sources, record = state.iterates.estimate, state.data.sources, state.record
        for k, image in enumerate(model):
            image[:] = sources.with_cores(k, image)
        rings = sources.significance(state.band) > RINGS_FROM
        rings &= state.settings.signed is not False
        return Solution(
            model=model,
            residual=residual,
            noise=state.noise,
            iterations=record.iteration,
            major_cycles=state.data.cycles.count + (reason == "niter" and record.iteration > 0),
            stop_reason=reason,
            history=tuple(record.history),
            components=Components(sources.positions, sources.flux, rings),
            acted=tuple(record.acted),
            constraint=state.constraint,
            validation=self.problem.validation,
            flags=self.problem.flags,
            correction=self.problem.correction,
            dish_scale=self.problem.dish_scale,
            evened=self.problem.evened,
            convex=self.problem.convex or self.problem.polish,
        )

    def _look_back(self, misfit: Misfit, keep: Callable[[bool], None]) -> None:
        state = self.state
        self._stop = _review(self.solver, misfit)
        if self._stop is None and _out_of_iterations(state):
            self._stop = "niter", state.data.exact_residual(state.iterates.estimate)
        keep(self._stop is not None)

    def _result(self, stage: Stage, misfit: Misfit) -> RoundResult:
        self._stage, history = stage, self.state.record.history
        return RoundResult(stage, self, misfit, history[-1].flux if history else 0.0)


def _pasted(problem: Problem, small: Solution) -> tuple[Band, Solution]:
    """Return a solution with the residual of the whole image, under the weights asked for."""
    whole, inset, signed = problem.whole, problem.window, small.constraint.signed
    planes = [
        replace(plane, noise=own.noise, operator=replace(plane.operator, norm=own.operator.norm))
        for plane, own in zip(whole.planes, problem.band.planes, strict=True)
    ]
    band = Band(planes, inset.field, whole.comm, whole.nthreads)
    components = replace(small.components, positions=small.components.positions + inset.corner)
    model, residual = inset.paste(small.model), band.zeros()
    slopes = spectral_slopes(band, components.flux)

    def fill(k: int) -> None:
        points = replace(components.plane(k), slope=None if slopes is None else slopes[k])
        residual[k] = planes[k].operator.exact_residual(model[k], band.threads_per_plane, points)

    with metered("Predicting", len(model)):
        band.map(fill, range(len(model)))
    signed = signed if isinstance(signed, bool) else inset.paste(signed)
    changes = {"components": components, "constraint": Constraint(problem.given.support, signed)}
    return band, replace(small, model=model, residual=residual, **changes)  # type: ignore[arg-type]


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
