"""Noticing errors in the data that the model has absorbed."""

import logging
from dataclasses import dataclass

import numpy as np

from casa_hyperairi.engine.solver.noise_level import RAISED
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Remedy
from casa_hyperairi.engine.solver.state import SolverState
from casa_hyperairi.engine.solver.visibility_scatter import visibility_scatter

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

    def is_wanted(self, state: SolverState, done: Iteration) -> bool:
        return not state.level.raised

    def mend(self, state: SolverState, done: Iteration) -> bool:
        scatter, shown = visibility_scatter(state), done.misfit.rms / state.band.rms
        if scatter.mean() < RAISED or np.mean(shown / scatter) > self.absorbed:
            return False
        state.start_floor = np.maximum(self.coherence * scatter, 1).tolist()
        log.info(
            "The visibilities scatter about the model %.1f times as much as their noise explains, "
            "so the prior's noise level is raised.",
            np.mean(scatter),
        )
        return True
