"""Giving points that pixels cannot hold their own components."""

import logging
from dataclasses import dataclass, field

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.image.components import inside
from casa_hyperairi.engine.solver.iterates import Iterates
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard, is_checkup
from casa_hyperairi.engine.solver.search.peaks import Snapshot, apart, compact_peaks
from casa_hyperairi.engine.solver.search.point_test import PointTest
from casa_hyperairi.engine.solver.sources.source_fit import refine_sources
from casa_hyperairi.engine.solver.state import SolverState

log = logging.getLogger(__name__)


@dataclass
class _HandedBack:
    handed_back: list[list[float]] = field(default_factory=list)
    """Positions."""


@dataclass(frozen=True)
class FreePoints(Safeguard):
    """The best non-negative pixels leave 3% to 11% of a point that lies between them, which for a
    bright one hides faint emission. Such points are sought before the first iteration and as
    annealing uncovers them, and are from then on fitted beside the pixels.

    Left to the pixels, a point soon gains a false halo that hides what it is. So while annealing
    a likely one is taken at once, and handed back if a cleaner residual shows it to be resolved.
    """

    name = "points"
    faintest: float = 15.0
    """Times the residual's rms. No fainter peak could be shown to be a point."""
    every: int = 6
    """Iterations between searches."""
    rounds: int = 6
    """The most searches before the first iteration, each under the sidelobes of the last."""
    memory: _HandedBack = field(default_factory=_HandedBack)

    def start(self, state: SolverState) -> None:
        rounds = next((n for n in range(self.rounds) if not self._search(state)), self.rounds)
        if rounds:
            if state.from_nothing:
                state.iterates = Iterates(state.band, None)
            state.heat()

    def after_iteration(self, state: SolverState, done: Iteration) -> None:
        level = state.level
        due = level.age % self.every == 0 and level.settled <= self.every
        if due or is_checkup(state, done):
            self._drop_faded(state)
            self._search(state)

    def _search(self, state: SolverState) -> bool:
        """Move the peaks that prove to be points out of the pixels. Return whether any did."""
        data, now, test = state.data, Snapshot.of(state), PointTest(state)
        peaks = compact_peaks(state, state.iterates.model, now, self.faintest)
        peaks = peaks[~data.sources.in_a_core(peaks)]
        peaks = peaks[apart(peaks, data.sources.positions, test.reach / 2)]
        # Across a wide field the PSF changes enough to make a point seem resolved.
        if state.level.annealing and state.level.age and not data.wide:
            self.memory.handed_back += _hand_back(state, test, now).tolist()
        if not len(peaks):
            return False
        verdict = test(peaks, now)
        found = verdict.may_be_point if state.level.annealing else verdict.is_point
        found &= inside(verdict.positions, state.band.shape)
        for position in self.memory.handed_back:
            found &= ~verdict.is_no_point | (np.hypot(*(peaks - position).T) > 1)
        if not found.any():
            return False
        for k, background in enumerate(verdict.background[:, found]):
            _level_off(state, k, test, np.rint(peaks[found]).astype(np.intp), background)
        data.sources = data.sources.with_points(verdict.positions[found], verdict.flux[:, found])
        for _ in range(1 if state.level.age else 3):  # The iterations refine them too.
            refine_sources(state, lambda k: state.iterates.model[k])
        state.note(self.name)
        return True

    def _drop_faded(self, state: SolverState) -> None:
        band, sources = state.band, state.data.sources
        kept = sources.significance(band) > self.faintest / 3
        kept |= ~inside(sources.positions, band.shape)
        state.data.sources = sources.only(kept)


def _hand_back(state: SolverState, test: PointTest, now: Snapshot) -> Vector:
    """Give the pixels the points that have proved to be resolved. Return their positions."""
    sources = state.data.sources
    resolved = inside(sources.positions, state.band.shape) & ~sources.in_a_core(sources.positions)
    if resolved.any():
        tried = sources.only(resolved)
        resolved[resolved] = test(tried.positions, now, tried.flux).is_no_point
    for cube in state.iterates.cubes().values() if resolved.any() else ():
        for k, image in enumerate(cube):
            sources.only(resolved).points(k).deposit(image, signed=False)
    state.data.sources = sources.only(~resolved)
    return sources.positions[resolved]


def _level_off(
    state: SolverState, k: int, test: PointTest, centres: np.ndarray, background: Vector
) -> None:
    """Bring the pixels round each centre down to its background."""
    model, reach = state.iterates.model[k], test.reach
    padded, near = np.pad(model, reach), np.pad(np.zeros(model.shape, bool), reach)
    for (x, y), level in zip(centres, background, strict=True):
        square = np.s_[x : x + 2 * reach + 1, y : y + 2 * reach + 1]
        level = np.clip(level, padded[square].min(), padded[square].max())
        padded[square] += test.taper * (level - padded[square])
        near[square] |= test.taper > 0
    image, near = (array[reach:-reach, reach:-reach] for array in (padded, near))
    state.constraint.project(k, image)
    state.iterates.overwrite(k, image, near)
