"""Trials that fit all but some baselines, and see how well each noise level predicts those."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from casa_hyperairi.arrays import Mask, Vector
from casa_hyperairi.engine.data.pieces import baselines_of
from casa_hyperairi.engine.data.sample import Sample, sum_by
from casa_hyperairi.engine.data.visibilities import Batch
from casa_hyperairi.engine.image.sky import Sky
from casa_hyperairi.engine.solver.outcome import Validation
from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import Run
from casa_hyperairi.engine.solver.safeguards.safeguard import CHECKUP
from casa_hyperairi.engine.solver.settings import SolverSettings
from casa_hyperairi.engine.terms.band import Band

Baselines = NDArray[np.int64]

FOLDS = 5
"""One baseline in so many is hidden, which leaves the coverage much as it was."""
_FIRST_HIDDEN = (2, 4, 1)
"""For each fold, the rank by length of its shortest. No other could predict the very shortest."""
_FEWEST = 15
"""Baselines, which six antennas give. The models of fewer predict no other, however sound."""
_ENOUGH = 30
"""Hidden baselines. Small arrays take several folds to come near so many."""
_LISTED = 20_000
"""Visibilities of each plane from which its baselines are listed."""
_FINENESS = 1 / 8
"""Of a uv cell. Averaging over that takes under 1% from a source at the edge of the field."""
_STEP = 1.6
"""Between the levels that are tried. Near the best, the prediction changes little over one."""
_SAME = 0.02
"""Scores that differ by less are those of misfits within 1% of each other."""
_DIVERGED = 1e30
"""The misfit of a trial that has run away."""
_DWELL = CHECKUP
"""Iterations at each level. The long steps of annealing to it have let false emission grow."""


class Method(NamedTuple):
    """A way to solve a problem."""

    convex: bool
    positive: bool
    """The sky is held non-negative, although the data seem to demand otherwise."""


class _Rung(NamedTuple):
    """One fold's part of a row of a `Curve`."""

    misfits: Vector
    negative: bool
    flux: float


@dataclass(frozen=True)
class Curve:
    """How models of falling noise level predict the hidden baselines, the same on every rank."""

    levels: Vector
    """Over the thermal one."""
    misfits: Vector
    """(levels, planes, baselines): sums of squared errors over their thermal variance."""
    counts: Vector
    """(planes, baselines): how many were summed."""
    negative: Mask
    """(levels,): whether the sky had been allowed to be negative."""
    flux: Vector
    """(levels,): the sum of the model's magnitudes."""

    def mean_misfits(self, planes: Mask) -> Vector:
        return np.asarray(
            self.misfits[:, planes].sum(axis=(1, 2)) / max(1, self.counts[planes].sum())
        )

    def scores(self, planes: Mask) -> Vector:
        """Return those of (levels, baselines), for some planes together."""
        return scores_of(self.misfits[:, planes].sum(axis=1))

    def safest(self, planes: Mask) -> int:
        """Return the place of the highest level that predicts these planes as well as any.

        The next level down holds more of the faint sky. It is taken if both are measured well
        enough to be sure that it is no worse.
        """
        loss, error = behind(self.scores(planes))
        high = int(np.argmax(loss <= error))
        low = min(high + 1, len(loss) - 1)
        return low if max(loss[low] + error[low], error[high]) < _SAME else high

    def clears_thermal(self, planes: Mask) -> bool:
        """Say whether the thermal level was reached, and is sure to predict as well as any."""
        loss, error = behind(self.scores(planes))
        return bool(self.levels[-1] == 1 and loss[-1] + error[-1] < _SAME)

    def has_turned(self, planes: Mask) -> bool:
        """Say whether the last level predicts clearly worse than an earlier one."""
        loss, error = behind(self.scores(planes))
        # A loss that is not yet sure counts once it has lasted for three levels.
        sure = 1 if len(loss) - int(loss.argmin()) > 3 else 2
        return bool(loss[-1] > sure * error[-1])

    @staticmethod
    def first_of_the_best(scores: Vector) -> int:
        """Return the first row of scores that is within one standard error of the best."""
        loss, error = behind(scores)
        return int(np.argmax(loss <= error))


def scores_of(misfits: Vector) -> Vector:
    """Turn misfits (models, baselines) into scores, whose mean is lower for a better model.

    That is the log of the total misfit, which the shortest baselines and so false flux rule, plus
    the mean log of each baseline's own, in which the long ones have their say.
    """
    own = misfits + np.finfo(np.float32).tiny
    mean = own.mean(axis=1, keepdims=True)
    return np.asarray(np.log(mean) + own / mean + np.log(own))


def behind(scores: Vector, best: Vector | None = None) -> tuple[Vector, Vector]:
    """Return how far each row's mean is above that of the best, and the standard error of that."""
    differences = scores - (scores[scores.mean(axis=1).argmin()] if best is None else best)
    return differences.mean(axis=1), differences.std(axis=1) / math.sqrt(scores.shape[1])


def without_baselines(band: Band, baselines: Baselines) -> Band:
    """Collective."""
    return band.viewed(lambda term, _, n: term.only(lambda b: ~_is_among(baselines, b), n))


def _is_among(baselines: Baselines, batch: Batch) -> Mask:
    return batch.of_rows(lambda labels: np.isin(baselines_of(labels), baselines))


def trial_of(problem: Problem, band: Band, levels: list[float], positive: bool = False) -> Problem:
    """Return a problem on other data terms, at the first level, without the user's limits."""
    asked = problem.given.settings
    settings = SolverSettings(
        noisescale=asked.noisescale, signed=asked.signed, without=asked.without
    )
    validation = Validation(levels[:1] * band.size, "hidden", tried=levels, positive=positive)
    trial = replace(
        problem, given=replace(problem.given, settings=settings), band=band, validation=validation
    )
    return trial.positive() if positive else trial


def ladder(highest: float) -> Vector:
    """Return the levels to try, from at least `highest` down to the thermal one."""
    return np.array([_STEP**n for n in range(math.ceil(math.log(highest, _STEP)), -1, -1)])


class HiddenBaselines:
    """The folds of a band. It has none if it has too few baselines. Every method is collective."""

    def __init__(self, band: Band) -> None:
        self.folds = [Fold(band, baselines) for baselines in folds_of(band)]
        self.count = sum(len(fold.baselines) for fold in self.folds)

    def curve(
        self,
        problem: Problem,
        method: Method,
        levels: Vector,
        groups: Sequence[Mask],
        errors: float = 1.0,
    ) -> Curve:
        """Go down through `levels`, until the prediction of each group of planes turns.

        Far above the level of the data's `errors` a turn is no sign that they have been fitted.
        """
        descents = [fold.descend(problem, method, levels) for fold in self.folds]
        counts, rows = np.hstack([fold.counts for fold in self.folds]), []
        for rungs in zip(*descents, strict=True):
            misfits, negative, flux = zip(*rungs, strict=True)
            rows.append((np.hstack(misfits), any(negative), sum(flux)))
            table, signs, fluxes = (np.array(column) for column in zip(*rows, strict=True))
            curve = Curve(levels[: len(rows)], table, counts, signs, fluxes)
            if curve.levels[-1] < _STEP * errors and all(map(curve.has_turned, groups)):
                break
        return curve


class Fold:
    """A band without some baselines, and those baselines. Every method is collective."""

    def __init__(self, band: Band, baselines: Baselines) -> None:
        self.baselines, is_hidden = baselines, partial(_is_among, baselines)
        self._samples = band.map(lambda term: term.averages(is_hidden, _FINENESS), band.terms)
        self.band = without_baselines(band, baselines)
        self.counts = self._sums(lambda sample, _: np.ones(len(sample.data)))

    def descend(self, problem: Problem, method: Method, levels: Vector) -> Iterator[_Rung]:
        """Yield the figures of the model that each level comes to rest at."""
        problem = trial_of(problem, self.band, levels.tolist(), method.positive)
        problem = replace(problem, convex=method.convex)
        run, stable = Run(problem, problem.prior()), True
        for level in levels.tolist():
            if not (stable := stable and run.settle_at(level, _DWELL)):
                yield _Rung(_DIVERGED * (1 + self.counts), False, math.inf)
                continue
            skies = run.skies()
            flux = self.band.gather(abs(sky.whole()).sum(dtype=float) for sky in skies).sum()
            negative = isinstance(run.state.constraint.signed, np.ndarray)
            yield _Rung(self.misfits(skies), negative, float(flux))

    def misfits(self, skies: Sequence[Sky]) -> Vector:
        def squares(sample: Sample, k: int) -> Vector:
            term = self.band.terms[k]
            errors = sample.data - term.predicted(sample, skies[k]).model
            return np.asarray(sample.weight * abs(errors) ** 2 / 2 / term.rounding)

        return self._sums(squares)

    def _sums(self, find: Callable[[Sample, int], Vector]) -> Vector:
        count = len(self.baselines)

        def of_plane(k: int) -> Vector:
            if (sample := self._samples[k]) is None:
                return np.zeros(count)
            return sum_by(self.baselines.searchsorted(sample.baseline), find(sample, k), count)

        rows = self.band.map(of_plane, range(len(self._samples)))
        return self.band.gather(np.ravel(rows)).reshape(self.band.size, count)


def folds_of(band: Band) -> list[Baselines]:
    """Return sets of baselines to hide, each of all lengths. Collective."""
    if len(ordered := baselines_by_length(band)) < _FEWEST:
        return []
    sets = [np.sort(ordered[first::FOLDS]) for first in _FIRST_HIDDEN]
    return sets[: int(np.ceil(_ENOUGH / len(sets[0])))]


def baselines_by_length(band: Band) -> Baselines:
    """A band of images alone has none. Collective."""
    if not band.has_visibilities:
        return np.zeros(0, np.int64)
    lengths: dict[int, float] = {}

    def note(baselines: list[int], found: list[float]) -> None:
        for baseline, length in zip(baselines, found, strict=True):
            lengths[baseline] = min(length, lengths.get(baseline, np.inf))

    for plane, term in zip(band.planes, band.terms, strict=True):
        sample = term.sample(np.zeros(band.shape, np.float32), _LISTED)
        baselines, which = np.unique(sample.baseline, return_inverse=True)
        means = sum_by(which, sample.length) / np.bincount(which) / plane.frequency
        note(baselines.tolist(), means.tolist())
    for theirs in band.comm.gather([list(lengths), list(lengths.values())]):
        note(*theirs)
    return np.array(sorted(lengths, key=lambda key: (lengths[key], key)), np.int64)
