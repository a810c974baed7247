"""Fitting a correction of the data together with the sky, from a high noise level down.

A deep model of uncorrected data holds false emission, which the correction would lock in. So the
two are fitted in turn while the level falls. Neither sees some of the baselines, and a step is
kept only if it predicts those no worse.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from casa_hyperairi.arrays import Cube, Mask, Vector
from casa_hyperairi.engine.faults.census import Census
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.revisers.hidden import behind, scores_of, trial_of, without_baselines
from casa_hyperairi.engine.solver.outcome import Correction, Validation
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import Run
from casa_hyperairi.engine.solver.sources.sources import Sources
from casa_hyperairi.engine.terms.band import Band

log = logging.getLogger(__name__)

_FALL = 2.0
"""The level's, in one step."""
_DWELL = 6
"""Iterations at each step's level. Each goes on from the last, so it need not come to rest."""
_MOST_STEPS = 24
"""Enough to fall from a million times the thermal level, and to add amplitudes."""
_SURE = 3.0
"""Standard errors by which a first correction must predict better than none."""
_WORTHWHILE = 0.02
"""The gain in score, which is twice the log of the misfit, that calls for one more step."""


class Fit(Protocol):
    """Of one kind of correction, to the band that it was made for. Every method is collective."""

    census: Census
    stages: int

    def tables(self, skies: Sequence[Sky]) -> Any: ...

    def misfits(self, tables: Any, correction: Any) -> Vector: ...

    def fit(self, tables: Any, used: Mask, start: Any, stage: int) -> Correction: ...

    def finished(self, correction: Any, tables: Any) -> Correction: ...


@dataclass(frozen=True)
class _Step:
    level: float
    stage: int
    correction: Correction | None
    pixels: Cube | None
    sources: Sources
    tables: Any = None
    score: Vector | None = None


class Descent:
    """On `band`, which is the problem's without any correction. Every method is collective."""

    def __init__(self, problem: Problem, band: Band, fit: Fit, hidden: np.ndarray) -> None:
        self._problem, self._band, self._fit = problem, band, fit
        self._fitted, self._hidden = (
            without_baselines(band, hidden),
            np.isin(fit.census.baselines, hidden),
        )

    def run(self, level: float, excess: float) -> tuple[Correction, Validation] | None:
        """Return the correction for all the data and the level that suits it, if one helps."""
        problem, fit = self._problem, self._fit
        stage = fit.stages - 1 if problem.correction else 0
        now = self._step(
            _Step(level, stage, problem.correction, None, problem.sources), level, stage
        )
        if now is None or not (problem.correction or self._helps(now)):
            return None
        best, falling = now, True
        for _ in range(_MOST_STEPS):
            falling = falling and now.level > 1
            step = self._step(now, max(1.0, now.level / _FALL) if falling else now.level, stage)
            loss, error = (np.inf, 0) if step is None else _loss(step, best)
            if step and loss < (error if falling else -_WORTHWHILE):
                now, falling = step, True
                best = step if loss < 0 else best
            elif falling:
                falling = False
            elif stage + 1 < fit.stages:
                stage += 1
            else:
                best = step if step and loss < 0 else best
                break
        everything = np.ones_like(self._hidden)
        best = replace(
            best, correction=fit.fit(best.tables, everything, best.correction, best.stage)
        )
        best = self._step(best, best.level, best.stage, all_data=True) or best
        levels, count = [best.level] * self._band.size, int(self._hidden.sum())
        return fit.finished(best.correction, best.tables), Validation(
            levels, "hidden", excess, count
        )

    def _step(self, last: _Step, level: float, stage: int, all_data: bool = False) -> _Step | None:
        """Go on from a step at another level, and fit the correction again. None is divergence."""
        band = self._band if all_data else self._fitted
        band = last.correction.applied(band) if last.correction else band
        problem = replace(
            trial_of(self._problem, band, [level]), start=last.pixels, sources=last.sources
        )
        run = Run(problem, problem.prior())
        if not run.settle_at(level, _DWELL):
            return None
        tables = self._fit.tables(run.finished_skies())
        correction = self._fit.fit(tables, ~self._hidden | all_data, last.correction, stage)
        misfits = self._fit.misfits(tables, correction)[self._hidden]
        log.info(
            "Calibrating at %.3g times the thermal level: hidden misfit %.5g.", level, misfits.sum()
        )
        model = run.state.iterates.estimate, run.state.data.sources
        return _Step(level, stage, correction, *model, tables, scores_of(misfits[None])[0])

    def _helps(self, step: _Step) -> bool:
        plain = scores_of(self._fit.misfits(step.tables, None)[self._hidden][None])[0]
        loss, error = _loss(step, replace(step, score=plain))
        return loss < -_SURE * error


def _loss(step: _Step, other: _Step) -> tuple[float, float]:
    assert step.score is not None and other.score is not None
    loss, error = behind(step.score[None], other.score)
    return float(loss[0]), float(error[0])
