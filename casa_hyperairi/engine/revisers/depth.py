"""Letting baselines that the fit has not seen say how deep the model may go.

Where the data hold errors that are not thermal, a model at the thermal level fits them with false
emission, and leaves a residual like noise. It then predicts other baselines worse than a shallower
model does. Of the levels that predict them equally well, the highest is taken.
"""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.revisers.hidden import Curve, HiddenBaselines, Method, ladder
from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.excess import scatter_of
from casa_hyperairi.engine.solver.outcome import Validation
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import RoundResult

log = logging.getLogger(__name__)

THERMAL = 1.4
"""Errors up to this many times the thermal noise are thermal noise, for the most part."""


@dataclass(frozen=True)
class Depth(Reviser):
    """The same trials choose between the priors, and whether the sky may be negative."""

    name = "noise_floor"
    stages = ("checkup", "stopped")
    essential = True
    highest: float = 4.0
    """The trials start at this many times the errors that last along tracks, and at least at the
    level of all errors. Independent ones are like more noise, and call for no higher level."""

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        known = problem.validation and problem.validation.basis != "thermal"
        if known or problem.polish or problem.given.validation:
            return None
        excess = float(result.excess.max())
        # Trials can expose only errors on which baselines disagree.
        errors = float(result.errors(result.excess >= THERMAL).max()) or excess
        if errors < THERMAL:
            level = [1.0] * problem.band.size
            return replace(problem, validation=Validation(level, "thermal", errors))
        with problem.given.stopwatch("validation"):
            return self._validated(problem, result, excess)

    def _validated(self, problem: Problem, result: RoundResult, excess: float) -> Problem:
        band, joint = problem.band, result.state.schedule.checked_by == "band"
        suspect = np.ones(band.size, bool) if joint else result.excess_of_all() >= THERMAL
        if not (hidden := HiddenBaselines(band)).folds:
            level = np.where(suspect, _scatter(result), 1).clip(1)
            return replace(problem, validation=Validation(level.tolist(), "residual", excess))
        log.info(
            "The data hold errors of %.1f times their thermal noise. Hiding %d baselines, to see "
            "how deep the model can go.",
            *(excess, hidden.count),
        )
        groups = (
            [suspect] if joint else [np.arange(band.size) == k for k in np.flatnonzero(suspect)]
        )
        lasting = np.sqrt((result.excess**2 - _scatter(result) ** 2).clip(0)).max()
        levels, trials = ladder(max(excess, self.highest * lasting)), dict[Method, Curve]()
        for convex in dict.fromkeys([problem.convex, False]):
            trial = partial(hidden.curve, problem, levels=levels, groups=groups, errors=excess)
            free = trial(Method(convex, positive=False))
            # The sign matters only if the sky is negative at the level that would be chosen.
            if any(free.negative[free.safest(group)] for group in groups):
                trials[Method(convex, positive=True)] = trial(Method(convex, positive=True))
            trials[Method(convex, positive=False)] = free
        method = _best(trials, suspect)
        curve, level = trials[method], np.ones(band.size)
        for group in groups:
            # Only errors that last can leave false emission which hidden baselines do not show.
            if lasting >= THERMAL or not curve.clears_thermal(group):
                level[group] = curve.levels[curve.safest(group)]
        found = curve.levels.tolist(), curve.mean_misfits(suspect).tolist()
        validation = Validation(
            level.tolist(), "hidden", excess, hidden.count, *found, method.positive
        )
        log.info("They are predicted best at up to %.3g times the thermal level.", level.max())
        revised = replace(problem, validation=validation, convex=method.convex)
        return revised.positive() if method.positive else revised


def _scatter(result: RoundResult) -> Vector:
    """Return what no sky could fit of each plane, over its thermal noise. Collective.

    That is the scatter of the residual visibilities, or without any, that of the residual image.
    """
    band = result.state.band
    if not band.has_visibilities:
        return result.misfit.robust_rms / band.rms
    return band.gather(
        band.map(lambda k: scatter_of(band.planes[k], result.state.sky(k)), range(len(band.planes)))
    )


def _best(trials: dict[Method, Curve], planes: Mask) -> Method:
    """Of the methods that predict as well as any, return that whose sky has the least flux."""
    methods = sorted(trials, key=lambda method: trials[method].flux[trials[method].safest(planes)])
    scores = [trials[method].scores(planes) for method in methods]
    best = np.array([own[np.argmin(own.mean(axis=1))] for own in scores])
    return methods[Curve.first_of_the_best(best)]
