"""Leaving out the data that no sky can explain."""

import logging
from dataclasses import dataclass, replace

from casa_hyperairi.engine.faults.bad_data import MATERIAL, find_bad_data, impact
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.revisers.reviser import Reviser
from casa_hyperairi.engine.solver.noise_level import NOISE_LIKE
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import Result

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BadData(Reviser):
    """Bad data spoil the model that they are judged by, so each round judges all data afresh."""

    name = "bad_data"
    stages = ("checkup", "stopped")
    cleared: float = 1 / 3
    """If the better model clears this share of the flagged data, they are taken back."""

    def __call__(self, problem: Problem, result: Result) -> Problem | None:
        given = problem.given
        if problem.polish or not (given.settings.drops_bad_data and given.band.has_visibilities):
            return None
        if not problem.flags and result.excess.max() < NOISE_LIKE:
            return None
        skies = [
            _on_all_pixels(problem, result.state.sky(k)) for k in range(len(given.band.planes))
        ]
        with given.stopwatch("validation"):
            flags = find_bad_data(given.band, skies)
            if flags == problem.flags:
                return None
            gain, (before, after) = impact(given.band, skies, problem.flags, flags)
        if gain.max() < MATERIAL and after.sum() >= (1 - self.cleared) * before.sum():
            return None
        log.info("No sky explains %d visibilities: beginning again without them.", after.sum())
        fresh = Problem.first(given, problem.window, flags, problem.evened)
        return replace(
            fresh, widened=problem.widened, sources=problem.outside_sources(fresh.sources)
        )


def _on_all_pixels(problem: Problem, sky: Sky) -> Sky:
    points = replace(sky.points, positions=sky.points.positions + problem.window.corner)
    return Sky(problem.window.paste(sky.pixels), points)
