"""Noticing errors in the data that the model has absorbed."""

import logging
from dataclasses import dataclass

import numpy as np

from casa_hyperairi.arrays import Vector
from casa_hyperairi.engine.solver.noise_level import RAISED
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Remedy
from casa_hyperairi.engine.solver.state import SolverState

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scatter(Remedy):
    """With thin coverage a model that fills the field can absorb calibration errors, and leave a
    residual image at the thermal level. The visibilities still scatter about it. If they do so
    more than the image shows, the run begins again at a higher noise level."""

    name = "scatter"
    absorbed: float = 0.85
    """The image's excess over the visibilities' below which errors have been absorbed."""
    coherence: float = 3.0
    """Errors that last along a track weigh more in the image than white ones. So the level starts
    this much higher, and then falls with the residual."""
    planes: int = 3
    """That are sampled. Those between them are taken to be alike."""
    count: int = 20_000
    """Visibilities from each."""

    def is_wanted(self, state: SolverState, done: Iteration) -> bool:
        unsampled = state.band.gather(p.operator.sample is None for p in state.band.planes)
        return not (state.level.raised or unsampled.any())

    def has_spoilt(self, state: SolverState, done: Iteration) -> bool:
        return True

    def mend(self, state: SolverState, done: Iteration) -> bool:
        scatter, shown = self._scatter(state), done.misfit.rms / state.band.rms
        if scatter.mean() < RAISED or np.mean(shown / scatter) > self.absorbed:
            return False
        state.start_floor = np.maximum(self.coherence * scatter, 1).tolist()
        log.info(
            "The visibilities scatter about the model %.1f times as much as their noise explains, "
            "so the prior's noise level is raised.",
            np.mean(scatter),
        )
        return True

    def _scatter(self, state: SolverState) -> Vector:
        """Return the image rms that the residual visibilities imply, over the thermal one."""
        band, sources = state.band, state.data.sources
        chosen = np.unique(np.linspace(0, band.size - 1, self.planes).round().astype(int))

        def measure(k: int) -> float:
            draw = band.planes[k].operator.sample
            assert draw is not None
            pixels = sources.with_cores(k, state.iterates.model[k])
            sample = draw(pixels, self.count, sources.points(k))
            return sample.white_rms() / band.planes[k].rms

        mine = [k for k in chosen - band.mine.start if 0 <= k < len(band.planes)]
        return np.asarray(np.interp(range(band.size), chosen, band.gather(band.map(measure, mine))))
