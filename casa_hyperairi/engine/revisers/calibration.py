"""Correcting the data: by antenna gains if that is asked for, and for a source that varies."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from casa_hyperairi.engine.calibration.gain_fit import GainFit
from casa_hyperairi.engine.calibration.light_curve import LightCurve, LightCurveFit
from casa_hyperairi.engine.faults.causes import MAIN, causes_in
from casa_hyperairi.engine.revisers.depth import THERMAL
from casa_hyperairi.engine.revisers.descent import Descent, Fit
from casa_hyperairi.engine.revisers.hidden import folds_of
from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import RoundResult
from casa_hyperairi.engine.terms.band import Band

log = logging.getLogger(__name__)

_HIGHEST = 3.0
"""A descent starts at this many times the errors that the round has left."""


@dataclass(frozen=True)
class SelfCalibration(Reviser):
    """The first descent comes before cores and negative sky, which would imitate gain errors. What
    its gains uncover, such as fainter bad data, is mended, and a second descent goes on from it."""

    name = "selfcal"
    stages = ("checkup", "stopped")
    essential = True
    turn: int
    """How many descents come before this one."""

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        asked = problem.given.settings.selfcal
        if asked.mode == "none" or problem.polish or problem.descents != self.turn:
            return None
        if self.turn and (problem.correction is None or result.excess.max() < THERMAL):
            return None
        with problem.given.stopwatch("selfcal"):
            band = problem.afresh(correction=None).band if problem.correction else problem.band
            return _descended(problem, result, band, GainFit(band, asked))


@dataclass(frozen=True)
class Variation(Reviser):
    """A flux that drifts as the Earth turns is smooth across the uv plane. False emission can then
    predict even hidden baselines, so the drift must be modelled."""

    name = "variation"
    stages = ("checkup", "stopped")

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        settings, band, state = problem.given.settings, problem.band, result.state
        wanted = (
            settings.drops_bad_data and settings.selfcal.mode == "none" and band.has_visibilities
        )
        if not wanted or problem.polish or problem.descents or result.excess.max() < THERMAL:
            return None
        with problem.given.stopwatch("validation"):
            causes = causes_in(band, int(np.argmax(result.excess)), state.sky, MAIN)
            if not (causes and causes.varies):
                return replace(problem, descents=1)
            log.info("The brightest source varies, so its flux is fitted in each integration.")
            revised = _descended(problem, result, band, LightCurveFit(band))
        return replace(revised, validation=problem.validation)


def _descended(problem: Problem, result: RoundResult, band: Band, fit: Fit) -> Problem:
    excess, folds = float(result.excess.max()), folds_of(band)
    found = Descent(problem, band, fit, folds[0]).run(_HIGHEST * excess, excess) if folds else None
    if found is None and problem.dish_scale and not problem.descents:
        return problem.afresh(descents=1)  # The dish's factor has waited for the gains.
    if found is None:
        return replace(problem, descents=problem.descents + 1)
    correction, validation = found
    if isinstance(correction, LightCurve):
        correction = replace(correction, position=correction.position + problem.window.corner)
    kept = {name: getattr(problem, name) for name in ("convex", "retreats", "sources")}
    news = {"correction": correction, "validation": validation, "descents": problem.descents + 1}
    return problem.afresh(**kept, **news)
