"""Starting faint points as points."""

import math
from dataclasses import dataclass

import numpy as np

from casa_hyperairi.engine.solver.safeguards.safeguard import Safeguard
from casa_hyperairi.engine.solver.search.peaks import Snapshot, apart, compact_peaks
from casa_hyperairi.engine.solver.search.point_test import PointTest
from casa_hyperairi.engine.solver.sources.source_fit import refine_sources
from casa_hyperairi.engine.solver.state import SolverState


@dataclass(frozen=True)
class Seeds(Safeguard):
    """The first step makes a blob of every source. The long steps of annealing soon sharpen it, but
    a shallow image has few of those, and short ones take tens of iterations. So there, a compact
    peak that the data do not show to be resolved starts on the pixels as a point."""

    name = "seeds"
    faintest: float = 6.0
    """Times the residual's rms."""
    shallow: float = 8.0
    """The highest headroom."""

    def start(self, state: SolverState) -> None:
        if state.level.headroom > self.shallow or not state.from_nothing:
            return
        band, data, model = state.band, state.data, state.iterates.model
        now, test = Snapshot.of(state), PointTest(state)
        # The noise of many planes, added in quadrature, spreads widely.
        faintest = math.sqrt(self.faintest**2 + 4 * math.sqrt(2 * band.size))
        peaks = compact_peaks(state, model, now, faintest)
        peaks = peaks[apart(peaks, data.sources.positions, test.reach / 2)]
        peaks = peaks[~data.sources.in_a_core(peaks)]
        if not len(peaks) or not len(peaks := peaks[~test(peaks, now).is_no_point]):
            return
        del now
        known = len(data.sources.positions)
        data.sources = data.sources.with_points(peaks, np.zeros((len(model), len(peaks))))
        for _ in range(3):
            refine_sources(state, model.__getitem__)
        seeds = np.arange(len(data.sources.positions)) >= known
        fitted, data.sources = data.sources.only(seeds), data.sources.only(~seeds)
        for k, image in enumerate(model):
            fitted.points(k).deposit(image, signed=False)
            state.constraint.project(k, image)
            state.iterates.overwrite(k, image)
        state.note(self.name)
