"""Leaving out the data that no sky can explain."""

import logging
from dataclasses import dataclass, replace

from casa_hyperairi.engine.faults.bad_data import MATERIAL, find_bad_data, impact
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.noise_level import NOISE_LIKE
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import RoundResult

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BadData(Reviser):
    """Bad data spoil the model that they are judged by, so each round judges all data afresh."""

    name = "bad_data"
    stages = ("checkup", "stopped")
    before_gains: bool = False
    """It clears the way for self-calibration, and leaves the antennas and times that may mend."""
    cleared: float = 1 / 3
    """If the better model clears this share of the flagged data, they are taken back."""
    minor: float = 0.5
    """Data that hold less of the residual's variance move the depth by under a step of its trial,
    which is then not repeated."""

    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        given = problem.given
        if problem.polish or not (given.settings.drops_bad_data and given.band.has_visibilities):
            return None
        if self.before_gains != (given.settings.selfcal.mode != "none" and not problem.descents):
            return None
        if problem.wavered or (not problem.flags and result.excess.max() < NOISE_LIKE):
            return None
        skies = [
            _on_all_pixels(problem, result.state.sky(k)) for k in range(len(given.band.planes))
        ]
        with given.stopwatch("validation"):
            everything = (
                problem.correction.applied(given.band) if problem.correction else given.band
            )
            flags = find_bad_data(everything, skies)
            flags = replace(flags, spans=()) if self.before_gains else flags
            if flags == problem.flags:
                return None
            gain, (before, after) = impact(everything, skies, problem.flags, flags)
        if after.sum() < (1 - self.cleared) * before.sum():
            log.info("Taking back %d visibilities that were left out.", before.sum() - after.sum())
            problem = replace(problem, wavered=not (flags or self.before_gains))
        elif gain.max() >= MATERIAL:
            log.info("No sky explains %d visibilities: beginning again without them.", after.sum())
        else:
            return None
        if gain.max() > self.minor or not (problem.validation and problem.validation.tried):
            return problem.afresh(flags=flags)
        return problem.afresh(flags=flags, validation=problem.validation, convex=problem.convex)


def _on_all_pixels(problem: Problem, sky: Sky) -> Sky:
    points = replace(sky.points, positions=sky.points.positions + problem.window.corner)
    return Sky(problem.window.paste(sky.pixels), points)
