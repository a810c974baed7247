"""Raising the final noise level to what the residual really holds."""

from dataclasses import dataclass, field

import numpy as np

from casa_hyperairi.engine.solver.noise_level import NOISE_LIKE, RAISED
from casa_hyperairi.engine.solver.safeguards.safeguard import Iteration, Safeguard, is_stuck
from casa_hyperairi.engine.solver.state import SolverState


@dataclass
class _Memory:
    probed: bool = False


@dataclass(frozen=True)
class NoiseFloor(Safeguard):
    """Calibration errors leave more in the residual than thermal noise, and a prior at the thermal
    level fits that with false sources. A high level also leaves a residual of its own, though, so
    following the residual upwards could feed on itself. The floor is therefore raised only once,
    to what remains when the data are overfitted, and from then on it can only fall."""

    name = "noise_floor"
    reheat: float = 8.0
    """The headroom from which annealing starts again once the floor has been raised."""
    plain_probe: int = 300
    """Iterations after which a run without annealing looks at its residual."""
    least: float = 0.1
    """The share of a raised first level below which it never falls. Pixels that absorb errors
    would otherwise draw the residual, and the level with it, down to the thermal noise."""
    memory: _Memory = field(default_factory=_Memory)

    def start(self, state: SolverState) -> None:
        self.memory.probed = state.level.raised

    def after_iteration(self, state: SolverState, done: Iteration) -> bool:
        level, excess = state.level, done.misfit.robust_rms / state.band.rms
        wanted = np.maximum(1.0, excess * np.clip(excess / NOISE_LIKE**2, 1 / NOISE_LIKE, 1))
        if self.memory.probed:
            if not level.annealing:
                wanted = np.maximum(wanted, self.least * np.array(state.start_floor))
                level.floor = np.minimum(level.floor, wanted).tolist()
        elif self._overfitted(state, done):
            self.memory.probed, level.floor = True, wanted.tolist()
            if not level.raised:
                level.floor = np.where(wanted > RAISED, wanted, 1.0).tolist()
            elif state.recipe.anneals:
                level.headroom, level.settled = self.reheat, 0
            if max(level.floor) > 1:
                state.note(self.name)
        return False

    def _overfitted(self, state: SolverState, done: Iteration) -> bool:
        if not state.recipe.anneals:
            return state.level.age >= self.plain_probe
        return state.level.settled >= 8 or is_stuck(state, done)
